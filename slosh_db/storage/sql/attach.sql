-- Keeping a collection in step with a column of the user's table. The triggers are the only
-- record of it, so it follows the table through renames, dumps and drops. Their one argument
-- is a JSON object, the "link".

CREATE OR REPLACE VIEW slosh._links AS
SELECT t.tgrelid::regclass AS source, t.tgname AS trigger_name, t.tgparentid <> 0 AS inherited,
       t.tgtype & 1 = 1 AS per_row,
       -- A condition on the link may be tested before other triggers are left out.
       CASE WHEN t.tgfoid = to_regproc('slosh._follow')
            THEN convert_from(rtrim(t.tgargs, '\x00'::bytea), 'UTF8')::jsonb END AS link
FROM pg_trigger t
WHERE t.tgfoid = to_regproc('slosh._follow');

-- A select list that gives a row `t` of the table as (key, points, metadata, weights).
CREATE OR REPLACE FUNCTION slosh._link_columns(link jsonb)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT format(
        't.%I::text AS key, t.%I::float8[] AS points, jsonb_build_object(%s) AS metadata, '
        '%s::float8[] AS weights',
        link ->> 'key', link ->> 'points',
        (SELECT string_agg(format('%L, t.%I', name, name), ', ')
         FROM jsonb_array_elements_text(link -> 'metadata') name),
        coalesce('t.' || quote_ident(link ->> 'weights'), 'NULL'))
$$;

CREATE OR REPLACE FUNCTION slosh._follow()
RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    link jsonb := TG_ARGV[0];
    collection text := link ->> 'collection';
    reader text := format('SELECT %s FROM (SELECT ($1).*) t', slosh._link_columns(link));
    before record;
    after record;
    taken boolean;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        EXECUTE format(
            'SELECT slosh.remove($1, ARRAY(SELECT %I::text FROM ONLY %s))',
            link ->> 'key', TG_RELID::regclass) USING collection;
        RETURN NULL;
    END IF;

    EXECUTE reader INTO before USING OLD;
    EXECUTE reader INTO after USING NEW;
    IF before IS NOT DISTINCT FROM after THEN
        RETURN NULL;
    END IF;
    IF before.points IS NOT NULL AND (after.points IS NULL OR after.key IS DISTINCT FROM before.key)
    THEN
        -- The same statement may have given the old key to another row.
        EXECUTE format(
            'SELECT EXISTS (SELECT FROM %s t WHERE t.%2$I = ($1).%2$I AND t.%2$I::text = $2 '
            'AND t.%3$I IS NOT NULL)',
            coalesce(pg_partition_root(TG_RELID), TG_RELID::regclass),
            link ->> 'key', link ->> 'points')
        INTO taken USING OLD, before.key;
        IF NOT taken THEN
            PERFORM slosh.remove(collection, before.key);
        END IF;
    END IF;
    IF after.points IS NOT NULL THEN
        PERFORM slosh.put(collection, after.key, after.points, after.metadata, after.weights);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_link(source regclass, link jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    name text;
    kind regtype;
BEGIN
    FOR name IN
        SELECT unnest(ARRAY[link ->> 'key', link ->> 'points'])
        UNION ALL SELECT link ->> 'weights' WHERE link ->> 'weights' IS NOT NULL
        UNION ALL SELECT jsonb_array_elements_text(link -> 'metadata')
    LOOP
        SELECT coalesce(nullif(t.typbasetype, 0), t.oid) INTO kind
        FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
        WHERE a.attrelid = source AND a.attname = name AND NOT a.attisdropped;
        IF NOT FOUND THEN
            PERFORM slosh._refuse('%s has no column %s', source::text, slosh._quoted(name));
        ELSIF name IN (link ->> 'points', link ->> 'weights')
              AND kind <> ALL ('{float8[],float4[],numeric[],int2[],int4[],int8[]}'::regtype[])
        THEN
            PERFORM slosh._refuse(
                'column %s must be an array of numbers, not %s', slosh._quoted(name), kind::text);
        END IF;
    END LOOP;
    IF NOT EXISTS (
        SELECT FROM pg_index i
        JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
        WHERE i.indrelid = source AND i.indisunique AND i.indnkeyatts = 1 AND i.indpred IS NULL
          AND a.attname = link ->> 'key'
    ) THEN
        PERFORM slosh._refuse(
            'column %s of %s needs a unique constraint to serve as the key',
            slosh._quoted(link ->> 'key'), source::text);
    END IF;
END $$;

-- Returns whether the collection was attached. Its sets stay.
CREATE OR REPLACE FUNCTION slosh.detach(collection text)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    attached record;
BEGIN
    PERFORM slosh._collection(collection);
    FOR attached IN
        SELECT * FROM slosh._links l WHERE l.link ->> 'collection' = collection AND NOT l.inherited
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', attached.trigger_name, attached.source);
    END LOOP;
    RETURN FOUND;
END $$;

-- Returns how many existing rows were stored.
CREATE OR REPLACE FUNCTION slosh.attach(
    collection text, source regclass, key_column text DEFAULT 'id',
    points_column text DEFAULT 'points', weights_column text DEFAULT NULL,
    metadata_columns text[] DEFAULT '{}', backfill boolean DEFAULT true
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    home slosh.collections := slosh._collection(collection);
    wanted jsonb := jsonb_build_object(
        'collection', collection, 'key', key_column, 'points', points_column,
        'weights', weights_column, 'metadata', coalesce(metadata_columns, '{}'));
    other regclass := (
        SELECT a.source FROM slosh.attachments a
        WHERE a.collection = attach.collection AND a.source <> attach.source);
    part regclass;
    stored bigint := 0;
    existing record;
BEGIN
    IF other IS NOT NULL THEN
        PERFORM slosh._refuse(
            'collection %s already follows %s; detach it first',
            slosh._quoted(collection), other::text);
    END IF;
    PERFORM slosh._check_link(source, wanted), slosh._check_embeddable(home);
    PERFORM slosh.detach(collection);

    EXECUTE format(
        'CREATE TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s '
        'FOR EACH ROW EXECUTE FUNCTION slosh._follow(%L)',
        'slosh_rows_' || home.id, source, wanted);
    FOR part IN SELECT source UNION SELECT relid FROM pg_partition_tree(source) LOOP
        EXECUTE format(
            'CREATE TRIGGER %I BEFORE TRUNCATE ON %s EXECUTE FUNCTION slosh._follow(%L)',
            'slosh_truncate_' || home.id, part, wanted);
    END LOOP;

    IF backfill THEN
        IF current_setting('transaction_isolation') <> 'read committed' THEN
            PERFORM slosh._refuse('attach needs READ COMMITTED, to see every row that is there');
        END IF;
        FOR existing IN EXECUTE format(
            'SELECT %s FROM %s t WHERE t.%I IS NOT NULL',
            slosh._link_columns(wanted), source, points_column)
        LOOP
            PERFORM slosh.put(
                collection, existing.key, existing.points, existing.metadata, existing.weights);
            stored := stored + 1;
        END LOOP;
    END IF;
    RETURN stored;
END $$;
