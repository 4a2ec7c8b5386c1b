-- What schema/install.sql does to stored data, once the functions are in place.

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
    ALTER TABLE slosh.index_vectors ADD numbers vector NOT NULL, ALTER numbers SET STORAGE MAIN;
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
                   slosh._query_vector(collection, coalesce(s.points, s.points32), s.weights)
            FROM slosh.sets s WHERE s.collection_id = collection.id;
        EXCEPTION WHEN feature_not_supported THEN
            RAISE WARNING 'the sets of collection % have no vectors', slosh._quoted(collection.name)
                USING HINT = 'Run slosh check --repair on it.';
        END;
    END LOOP;
END $$;
