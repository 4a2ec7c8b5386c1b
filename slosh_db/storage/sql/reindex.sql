-- Builds a new k-means index beside the live one, and switches to it. slosh_db/maintain/build.py
-- does the same from Python, and locks.sql says what each lock guards.

CREATE OR REPLACE FUNCTION slosh._outgrown(count bigint, indexed bigint)
RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT count >= greatest(1000, 2 * indexed)
$$;

CREATE OR REPLACE FUNCTION slosh._count_vectors(collection_id integer, generation integer)
RETURNS bigint LANGUAGE plpgsql STABLE SET enable_seqscan = on AS $$
#variable_conflict use_variable
BEGIN
    RETURN (
        SELECT count(*) FROM slosh.vectors v
        WHERE v.collection_id = collection_id AND v.generation = generation);
END $$;

CREATE OR REPLACE FUNCTION slosh._needs_index(collection slosh.collections)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := collection.index_id;
BEGIN
    RETURN slosh._outgrown(
        slosh._count_vectors(collection.id, collection.generation),
        (SELECT i.size FROM slosh.indexes i WHERE i.id = live));
END $$;

-- Writes the bucket rows in code order, so that a bucket's rows share pages.
CREATE OR REPLACE FUNCTION slosh._write_bucket_rows(
    index_id integer, keys text[], sketches vector[], centroids vector[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    codes integer[] := slosh._nearest_centroids(sketches, centroids);
BEGIN
    INSERT INTO slosh.buckets (key, index_id, code, sketch)
    SELECT t.key, _write_bucket_rows.index_id, t.code, t.sketch
    FROM unnest(keys, codes, sketches) AS t (key, code, sketch) ORDER BY t.code;
END $$;

-- Adds these sets to an index, or with NULL all of them. Returns how many there were.
CREATE OR REPLACE FUNCTION slosh._index_sets(
    collection slosh.collections, index_id integer, wanted text[],
    center vector, axes vector[], centroids vector[]
) RETURNS bigint LANGUAGE plpgsql
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    stored record;
    keys text[] := '{}';
    sketches vector[] := '{}';
    bytes bigint := 0;
    done bigint := 0;
BEGIN
    FOR stored IN
        SELECT v.key, v.embedding FROM slosh.vectors v
        WHERE v.collection_id = owner AND v.generation = live AND (wanted IS NULL OR v.key = ANY (wanted))
    LOOP
        keys := keys || stored.key;
        sketches := sketches || slosh._times(axes, stored.embedding - center);
        bytes := bytes + octet_length(stored.key) + 4 * cardinality(axes) + 100;
        done := done + 1;
        IF bytes > 50000000 THEN
            PERFORM slosh._write_bucket_rows(index_id, keys, sketches, centroids);
            SELECT '{}', '{}', 0 INTO keys, sketches, bytes;
        END IF;
    END LOOP;
    IF keys <> '{}' THEN
        PERFORM slosh._write_bucket_rows(index_id, keys, sketches, centroids);
    END IF;
    RETURN done;
END $$;

-- Builds an index of the collection's vectors, and returns its id. No vectors get no index.
CREATE OR REPLACE FUNCTION slosh._build_index(
    collection slosh.collections,
    OUT index_id integer, OUT center vector, OUT axes vector[], OUT centroids vector[]
) LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    size bigint := slosh._count_vectors(collection.id, collection.generation);
    settings jsonb;
    measured jsonb;
BEGIN
    IF size > 0 THEN
        SELECT * INTO center, axes, centroids FROM slosh._train_index(collection, size);
    END IF;
    IF center IS NULL THEN
        RETURN;
    END IF;
    index_id := nextval(pg_get_serial_sequence('slosh.indexes', 'id'));
    size := slosh._index_sets(collection, index_id, NULL, center, axes, centroids);
    measured := slosh._calibrate(collection, index_id, greatest(size, 1), center, axes, centroids);
    settings := jsonb_build_object(
        'buckets', cardinality(centroids), 'sketch', cardinality(axes),
        'narrow', slosh._float32_suffices(centroids));

    INSERT INTO slosh.indexes (id, collection_id, family, settings, calibration, size)
    VALUES (index_id, owner, 'KMeans', settings, measured, size);
    INSERT INTO slosh.index_vectors (index_id, matrix, position, numbers)
    SELECT _build_index.index_id, m.name, r.position - 1, r.numbers
    FROM (VALUES ('center', ARRAY[center]), ('axes', axes), ('centroids', centroids)) AS m (name, rows),
         unnest(m.rows) WITH ORDINALITY AS r (numbers, position);
END $$;

-- Builds, catches up and switches. The caller holds the rebuild lock.
CREATE OR REPLACE FUNCTION slosh._rebuild(collection slosh.collections, patience float8)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    replaced integer := collection.index_id;
    built record := slosh._build_index(collection);
    new_index integer := built.index_id;
    backlog record;
BEGIN
    PERFORM slosh._delete_leftovers(collection);
    FOR round IN 1..6 LOOP
        backlog := slosh._next_backlog(owner, round, 1000, patience);
        IF new_index IS NOT NULL AND backlog.keys <> '{}' THEN
            PERFORM slosh._delete_bucket_rows(new_index, backlog.keys);
            PERFORM slosh._index_sets(
                collection, new_index, backlog.keys, built.center, built.axes, built.centroids);
        END IF;
        EXIT WHEN backlog.last;
    END LOOP;
    UPDATE slosh.collections c SET index_id = new_index, version = DEFAULT WHERE c.id = owner;

    -- Writers wait until the commit, so a large index is left for the next call to delete.
    IF new_index IS NULL OR NOT slosh._distributed()
       AND (SELECT i.size FROM slosh.indexes i WHERE i.id = replaced) <= 200000
    THEN
        PERFORM pg_advisory_xact_lock(slosh._lock_class('cleanup'), owner);
        PERFORM slosh._delete_indexes(owner, new_index);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._reindex(collection_id integer, if_needed boolean)
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    patience float8 := CASE WHEN if_needed THEN 5 END;
    collection slosh.collections;
BEGIN
    -- The second look is under the lock, as another rebuild may have ended meanwhile.
    FOR look IN 1..2 LOOP
        SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
        IF NOT FOUND THEN
            RAISE no_data_found USING MESSAGE = 'the collection has been dropped';
        ELSIF if_needed AND NOT (
            collection.hashing ->> 'kind' = 'KMeans' AND slosh._needs_index(collection))
        THEN
            PERFORM slosh._delete_leftovers(collection);
            RETURN false;
        ELSIF collection.hashing ->> 'kind' <> 'KMeans' THEN
            RAISE feature_not_supported USING
                MESSAGE = format(
                    'collection %s cannot be reindexed in SQL, as it uses %s hashing',
                    slosh._quoted(collection.name), collection.hashing ->> 'kind'),
                HINT = 'Use slosh reindex or the Python API.';
        ELSIF look = 1 THEN
            PERFORM slosh._begin_rebuild(collection_id, patience);
        END IF;
    END LOOP;
    PERFORM slosh._rebuild(collection, patience);
    RETURN true;
EXCEPTION WHEN lock_not_available THEN
    IF NOT if_needed THEN
        RAISE;
    END IF;
    RAISE WARNING '% was not reindexed: a writer or another rebuild is taking long',
        slosh._quoted(collection.name);
    RETURN false;
END $$;

CREATE OR REPLACE FUNCTION slosh.reindex(collection text, if_needed boolean DEFAULT false)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN slosh._reindex((slosh._collection(collection)).id, coalesce(if_needed, false));
END $$;

COMMENT ON FUNCTION slosh.reindex(text, boolean) IS
    'Builds a new index while searches and writes go on, and returns whether it did. With if_needed '
    'it builds only at 1,000 sets and after each doubling. Writers wait from the end of the call '
    'until its transaction commits.';
