-- Writing a new k-means index beside the live one. See slosh_db/maintain/index/new_index.py.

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
        WHERE v.collection_id = owner AND v.generation = live
          AND (wanted IS NULL OR v.key = ANY (wanted))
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
    size bigint := slosh._size(collection.id);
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
        'float32', slosh._float32_suffices(centroids));

    INSERT INTO slosh.indexes (id, collection_id, family, settings, calibration, size)
    VALUES (index_id, owner, 'KMeans', settings, measured, size);
    INSERT INTO slosh.index_vectors (index_id, matrix, position, numbers)
    SELECT _build_index.index_id, m.name, r.position - 1, r.numbers
    FROM (VALUES ('center', ARRAY[center]), ('axes', axes), ('centroids', centroids))
        AS m (name, rows),
         unnest(m.rows) WITH ORDINALITY AS r (numbers, position);
END $$;
