-- Attaching a collection to a table, and detaching it.

-- Why a table cannot be followed, or NULL.
CREATE OR REPLACE FUNCTION slosh._attachment_problem(source regclass, options jsonb)
RETURNS text LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
DECLARE
    kind "char" := (SELECT relkind FROM pg_class WHERE oid = source);
    name text;
    found_column record;
BEGIN
    IF kind NOT IN ('r', 'p') THEN
        RETURN format('%s is not a table, so no trigger would see its rows change', source);
    ELSIF kind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = source) THEN
        RETURN format(
            '%s has children by inheritance, whose keys need not be unique. Use partitions', source);
    END IF;
    FOREACH name IN ARRAY slosh._attached_columns(options) LOOP
        SELECT t.kind, t.base, a.attgenerated INTO found_column
        FROM pg_attribute a, slosh._kind_of(a.atttypid) t
        WHERE a.attrelid = source AND a.attname = name AND a.attnum > 0;
        IF NOT FOUND THEN
            RETURN format('%s has no column %s', source, slosh._quoted(name));
        ELSIF found_column.attgenerated = 'v' THEN
            RETURN format(
                'column %s is a virtual generated column, which triggers cannot read. Make it STORED',
                slosh._quoted(name));
        ELSIF name = options ->> 'points' AND found_column.kind IS NULL THEN
            RETURN slosh._wrong_type(source, name, found_column.base);
        ELSIF name = options ->> 'weights' AND found_column.kind IS DISTINCT FROM 'numbers' THEN
            RETURN format(
                'column %s must be an array of numbers, not %s', slosh._quoted(name), found_column.base);
        END IF;
    END LOOP;
    IF (slosh._key_index(source, options ->> 'key')).type IS NULL THEN
        RETURN format('column %s of %s needs a valid unique constraint to serve as the key',
                      slosh._quoted(options ->> 'key'), source);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION slosh._add_triggers(source regclass, options jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    name text := slosh._trigger_name(options ->> 'collection');
BEGIN
    EXECUTE format(
        'CREATE CONSTRAINT TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s '
        'FOR EACH ROW EXECUTE FUNCTION slosh._follow(%L)', name, source, options);
    PERFORM slosh._add_owner_trigger(source, name, options);
    PERFORM slosh._add_truncate_trigger(part, replace(name, '_rows_', '_truncate_'), options)
    FROM (SELECT source UNION SELECT relid FROM pg_partition_tree(source)) AS parts (part);
END $$;

CREATE OR REPLACE FUNCTION slosh._add_owner_trigger(source regclass, partner text, options jsonb)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s '
        'FOR EACH ROW EXECUTE FUNCTION slosh._follow_as_owner(%L)',
        partner || '_as_owner', source, options ->> 'collection');
END $$;

CREATE OR REPLACE FUNCTION slosh.detach(collection text)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    attached record;
BEGIN
    PERFORM slosh._collection(collection);
    FOR attached IN
        SELECT t.source, g.tgname FROM slosh._triggers() t
        JOIN pg_trigger g ON g.tgrelid = t.source AND g.tgname IN (t.name, t.name || '_as_owner')
        WHERE t.options ->> 'collection' = collection AND NOT t.inherited
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', attached.tgname, attached.source);
    END LOOP;
    RETURN FOUND;
END $$;

COMMENT ON FUNCTION slosh.detach(text) IS
    'Stops following a table, and keeps the sets. Returns whether there was a table.';

-- Stores the rows of a table or of one partition, and returns how many there were.
CREATE OR REPLACE FUNCTION slosh._store_rows(source regclass, options jsonb)
RETURNS bigint LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    existing slosh.sets;
    stored bigint := 0;
BEGIN
    IF 0 = ALL (
        SELECT pg_relation_size(source) UNION SELECT pg_relation_size(relid) FROM pg_partition_tree(source))
    THEN
        RETURN 0;
    ELSIF current_setting('transaction_isolation') <> 'read committed' AND NOT EXISTS (
        -- Nobody else has written to a table that this transaction made.
        SELECT FROM pg_depend d
        WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = source
          AND d.classid = 'pg_type'::regclass AND d.xmin = pg_current_xact_id()::xid)
    THEN
        PERFORM slosh._refuse('attach needs READ COMMITTED, to see every row that is there');
    END IF;
    PERFORM slosh._check_unrestricted(options ->> 'collection', 'attach');
    FOR existing IN EXECUTE format(
        '%s WHERE t.%I IS NOT NULL', slosh._rows_query(source, options), options ->> 'points')
    LOOP
        CONTINUE WHEN existing.points IS NULL; -- an empty geometry
        PERFORM slosh._put(options ->> 'collection', existing, false);
        stored := stored + 1;
    END LOOP;
    RETURN stored;
END $$;

CREATE OR REPLACE FUNCTION slosh.attach(
    collection text, source regclass, key_column text DEFAULT 'id',
    points_column text DEFAULT 'points', weights_column text DEFAULT NULL,
    metadata_columns text[] DEFAULT '{}', backfill boolean DEFAULT true
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    before record := slosh._attachment(collection);
    options jsonb := jsonb_build_object(
        'collection', collection, 'key', key_column, 'points', points_column,
        'weights', weights_column, 'metadata', coalesce(metadata_columns, '{}'),
        'id', CASE WHEN before.source = source THEN slosh._attachment_id(before.options)
                   ELSE (extract(epoch FROM clock_timestamp()) * 1000000)::bigint END);
    problem text := slosh._attachment_problem(source, options);
    stored bigint := 0;
BEGIN
    IF source IS NULL OR key_column IS NULL OR points_column IS NULL THEN
        PERFORM slosh._refuse('attach needs a table, its key column and its points column');
    ELSIF before.source <> source THEN
        PERFORM slosh._refuse(
            'collection %s already follows %s; detach it first',
            slosh._quoted(collection), before.source::text);
    ELSIF problem IS NOT NULL THEN
        PERFORM slosh._refuse('%s', problem);
    END IF;
    PERFORM slosh.detach(collection);
    PERFORM slosh._adopt_fields(target, coalesce(metadata_columns, '{}'));
    PERFORM slosh._add_triggers(source, options);
    PERFORM slosh._adopt_system(target, source, options, before.source = source);
    PERFORM slosh._watch_partitions(source);
    -- The lock keeps a refit from switching to an embedding that the triggers cannot compute.
    PERFORM pg_advisory_xact_lock_shared(slosh._lock_class('write'), target.id);
    PERFORM slosh._check_embeddable(slosh._collection(collection));

    IF (SELECT relpersistence = 'u' FROM pg_class WHERE oid = source) THEN
        RAISE WARNING 'a crash empties the unlogged table %, and its sets would stay', source
            USING HINT = 'Run slosh check --repair after a crash.';
    END IF;
    IF slosh._distributed() AND slosh._has_policy(target) THEN
        RAISE WARNING 'on Citus, row-level security does not cover the tables in the schema slosh';
    END IF;
    IF backfill THEN
        stored := slosh._store_rows(source, options);
        IF before.source = source THEN
            PERFORM slosh._remove_orphans(collection);
        END IF;
    END IF;
    RETURN stored;
END $$;

COMMENT ON FUNCTION slosh.attach(text, regclass, text, text, text, text[], boolean) IS
    'Keeps a collection in step with a table from now on. Returns how many existing rows it stored.';
