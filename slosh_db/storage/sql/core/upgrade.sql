-- What schema/install.sql does to stored data, once the functions are in place.

-- Puts today's triggers in place of an earlier release's, with the same state and comment. That takes
-- the table's owner. Otherwise the old ones stay, and are found by looking through all triggers.
CREATE OR REPLACE FUNCTION slosh._renew_triggers(source regclass, old_name name, options jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection text := options ->> 'collection';
    new_name text := slosh._trigger_name(collection);
    statements text[] := ARRAY(
        SELECT unnest(ARRAY[
            format('COMMENT ON TRIGGER %I ON %s IS %L', name, source, obj_description(oid, 'pg_trigger')),
            CASE WHEN tgenabled <> 'O' THEN format('ALTER TABLE %s %s TRIGGER %I', source,
                '{"D": "DISABLE", "R": "ENABLE REPLICA", "A": "ENABLE ALWAYS"}'::jsonb ->> tgenabled::text,
                name) END])
        FROM (VALUES (old_name::text, new_name), (old_name || '_as_owner', new_name || '_as_owner'),
                     (replace(old_name, '_rows_', '_truncate_'), replace(new_name, '_rows_', '_truncate_'))
             ) AS names (old, name)
        JOIN pg_trigger ON tgrelid = source AND tgname = old);
    statement text;
BEGIN
    PERFORM slosh._attachment(collection); -- refuses one that is on several tables
    PERFORM slosh.detach(collection);
    PERFORM slosh._add_triggers(source, options);
    FOREACH statement IN ARRAY array_remove(statements, NULL) LOOP
        EXECUTE statement;
    END LOOP;
EXCEPTION WHEN insufficient_privilege OR object_not_in_prerequisite_state OR no_data_found THEN
    RAISE WARNING 'the triggers on table % could not be renewed: %', source, SQLERRM USING HINT =
        'They still work. Attach it again, or its searches slow down with each attached table.';
END $$;

-- Triggers of revision 0001 have no id, which counts as 0, and no partner for row-level security.
CREATE OR REPLACE FUNCTION slosh._upgrade_attachments()
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    attached record;
    target integer;
    keys text[];
BEGIN
    FOR attached IN
        SELECT * FROM slosh._triggers() t
        WHERE t.per_row AND NOT t.inherited AND NOT EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = t.source AND tgname = t.name || '_as_owner')
    LOOP
        target := (slosh._collection(attached.options ->> 'collection')).id;
        BEGIN
            PERFORM slosh._add_owner_trigger(attached.source, attached.name, attached.options),
                    slosh._watch_partitions(attached.source);
        EXCEPTION WHEN insufficient_privilege THEN
            RAISE WARNING 'no trigger could be added to table %', attached.source USING HINT =
                'Attach it again. Until then, roles under row-level security cannot write to it.';
        END;
        BEGIN
            PERFORM slosh._check_unrestricted(attached.options ->> 'collection', 'the upgrade');
            FOR keys IN EXECUTE format(
                'SELECT array_agg(key) FROM (SELECT key, row_number() OVER () FROM (%s) r '
                'WHERE points IS NOT NULL) AS numbered (key, i) GROUP BY i / 100000',
                slosh._rows_query(attached.source, attached.options))
            LOOP
                PERFORM slosh._mark_sets(target, keys, 0);
            END LOOP;
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'table % could not be read: %', attached.source, SQLERRM USING HINT =
                'It is still followed. Attach it again as a role that sees all its rows, so that '
                'check can tell which sets are its own.';
        END;
    END LOOP;

    PERFORM slosh._renew_triggers(t.source, t.name, t.options)
    FROM (SELECT * FROM slosh._triggers() ORDER BY source) t
    WHERE t.per_row AND NOT t.inherited AND t.name <> slosh._trigger_name(t.options ->> 'collection');
END $$;

-- Marks the collections whose triggers cannot be found by their name.
CREATE OR REPLACE FUNCTION slosh._mark_old_triggers()
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    names text[] := ARRAY(
        SELECT t.options ->> 'collection' FROM slosh._triggers() t
        WHERE t.per_row AND t.name <> slosh._trigger_name(t.options ->> 'collection'));
BEGIN
    UPDATE slosh.collections SET old_triggers = name = ANY (names);
END $$;

-- Dropping pgvector, as DROP SCHEMA public CASCADE does, takes every vector column with it.
CREATE OR REPLACE FUNCTION slosh._restore_vectors()
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection slosh.collections;
    stored record;
BEGIN
    IF EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = 'slosh.vectors'::regclass AND attname = 'embedding')
    THEN
        RETURN;
    END IF;
    TRUNCATE slosh.vectors, slosh.indexes, slosh.index_vectors, slosh.buckets;
    UPDATE slosh.collections SET index_id = NULL;
    ALTER TABLE slosh.vectors ADD embedding vector NOT NULL,
        ALTER embedding SET STORAGE MAIN, ALTER embedding SET STATISTICS 0;
    ALTER TABLE slosh.index_vectors ADD numbers vector, ALTER numbers SET STORAGE MAIN,
        ADD members vector[], ALTER members SET STORAGE EXTERNAL, ALTER members SET STATISTICS 0;
    ALTER TABLE slosh.buckets ADD sketch vector,
        ALTER sketch SET STORAGE PLAIN, ALTER sketch SET STATISTICS 0;
    ALTER TABLE slosh.collection_arrays ADD IF NOT EXISTS rows vector[],
        ALTER rows SET STORAGE EXTERNAL;
    FOR stored IN DELETE FROM slosh.collection_arrays RETURNING * LOOP
        PERFORM slosh._store_array(stored.collection_id, stored.name, stored.numbers);
    END LOOP;

    FOR collection IN SELECT * FROM slosh.collections LOOP
        BEGIN
            INSERT INTO slosh.vectors (collection_id, key, metadata, generation, embedding)
            SELECT s.collection_id, s.key, s.metadata, collection.generation,
                   slosh._query_vector(collection, slosh._given_points(s.points, s.points32, s.points16), s.weights)
            FROM slosh.sets s WHERE s.collection_id = collection.id;
        EXCEPTION WHEN feature_not_supported THEN
            RAISE WARNING 'the sets of collection % have no vectors', slosh._quoted(collection.name)
                USING HINT = 'Run slosh check --repair on it.';
        END;
    END LOOP;
END $$;
