-- Row-level security on our own tables: see core/security.sql. It is on from the start, because nothing
-- tells us when an attached table gets a policy. Citus would test it on workers, which lack the
-- attached tables.
DO $$
DECLARE
    target record;
    unrestricted text;
    readable text;
    writable text;
BEGIN
    FOR target IN
        SELECT * FROM (VALUES
            ('collections', 'id', false), ('collection_arrays', 'collection_id', false),
            ('indexes', 'collection_id', false), ('index_vectors', 'index_id', false),
            ('sets', 'collection_id', true), ('vectors', 'collection_id', true),
            ('buckets', 'index_id', true), ('backlog', 'collection_id', false)
        ) AS tables (name, owner, keyed)
    LOOP
        EXECUTE format('ALTER TABLE slosh.%I %s ROW LEVEL SECURITY', target.name,
                       CASE WHEN slosh._distributed() THEN 'DISABLE' ELSE 'ENABLE' END);
        CONTINUE WHEN slosh._distributed();

        unrestricted := format(
            '%I <> ALL ((SELECT slosh.%s())::integer[])', target.owner,
            CASE target.owner WHEN 'index_id' THEN '_restricted_indexes' ELSE '_restricted_collections' END);
        readable := CASE
            WHEN target.keyed THEN format(
                '%s OR (%2$I, key) IN (SELECT v.%2$I, v.key FROM slosh._visible_sets() v)',
                unrestricted, target.owner)
            WHEN target.name = 'backlog' THEN unrestricted
            ELSE 'true' END;
        writable := CASE WHEN target.keyed THEN format(
            '%s OR slosh._may_change(%s, key)', unrestricted,
            CASE target.owner WHEN 'index_id' THEN 'slosh._collection_of(index_id)' ELSE target.owner END)
            ELSE unrestricted END;

        EXECUTE format('CREATE POLICY slosh_select ON slosh.%I FOR SELECT USING (%s)',
                       target.name, readable);
        EXECUTE format('CREATE POLICY slosh_insert ON slosh.%I FOR INSERT WITH CHECK (%s)',
                       target.name, CASE target.name WHEN 'backlog' THEN 'true' ELSE writable END);
        EXECUTE format('CREATE POLICY slosh_update ON slosh.%I FOR UPDATE USING (%s)',
                       target.name, writable);
        EXECUTE format('CREATE POLICY slosh_delete ON slosh.%I FOR DELETE USING (%s)',
                       target.name, writable);
    END LOOP;
END $$;
