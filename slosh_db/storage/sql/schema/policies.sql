-- Row-level security on our own tables: see core/security.sql. It is on from the start, because nothing
-- tells us when an attached table gets a policy. Citus would test it on workers, which lack the
-- attached tables.
DO $$
DECLARE
    target record;
    in_focus text;
    unrestricted text;
    listed text;
    readable text;
    writable text;
BEGIN
    FOR target IN
        SELECT * FROM (VALUES
            ('collections', 'id', false), ('collection_arrays', 'collection_id', false),
            ('indexes', 'collection_id', false), ('index_vectors', 'index_id', false),
            ('sets', 'collection_id', true), ('vectors', 'collection_id', true),
            ('buckets', 'index_id', true), ('backlog', 'collection_id', false),
            ('field_values', 'collection_id', false)
        ) AS tables (name, owner, keyed)
    LOOP
        EXECUTE format('ALTER TABLE slosh.%I %s ROW LEVEL SECURITY', target.name,
                       CASE WHEN slosh._distributed() THEN 'DISABLE' ELSE 'ENABLE' END);
        CONTINUE WHEN slosh._distributed();

        in_focus := CASE target.owner WHEN 'index_id' THEN 'index_id = (SELECT slosh._open_index())'
            ELSE target.owner || ' = (SELECT slosh._open_focus())' END;
        unrestricted := format(
            '%I <> ALL ((SELECT slosh.%s())::integer[])', target.owner,
            CASE target.owner WHEN 'index_id' THEN '_restricted_indexes' ELSE '_restricted_collections' END);
        listed := format('(%1$I, key) IN (SELECT v.%1$I, v.key FROM slosh.%%s() v)', target.owner);
        writable := concat_ws(' OR ', in_focus, unrestricted, CASE WHEN target.keyed THEN format(
            'slosh._may_change(%s, key)',
            CASE target.owner WHEN 'index_id' THEN 'slosh._collection_of(index_id)' ELSE target.owner END) END);
        readable := CASE
            WHEN target.keyed THEN concat_ws(
                ' OR ', in_focus, format(listed, '_focused_sets'), unrestricted, format(listed, '_visible_sets'))
            WHEN target.name = 'backlog' THEN writable
            ELSE 'true' END;
        IF target.name = 'field_values' THEN
            -- This test goes into the index, so not even a count of hidden entries can be had.
            readable := 'collection_id = ANY ((SELECT slosh._open_collections())::integer[])';
            writable := readable;
        END IF;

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
