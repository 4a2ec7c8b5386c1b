-- Writing a new k-means index beside the live one. See slosh_db/maintain/index/new_index.py.

-- Writes the bucket rows in code order, so that a bucket's rows share pages. A set goes to the nearest
-- centroid of its nearest group. `tree` is from slosh._train_index.
CREATE OR REPLACE FUNCTION slosh._write_bucket_rows(
    index_id integer, keys text[], sketches vector[], tree record
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    part record;
    codes integer[];
BEGIN
    FOR part IN
        SELECT t.own, tree.starts[t.own + 1] AS first, tree.starts[t.own + 2] AS next,
               array_agg(t.key) AS keys, array_agg(t.sketch) AS sketches
        FROM unnest(keys, sketches, slosh._nearest_centroids(sketches, tree.groups)) AS t (key, sketch, own)
        GROUP BY t.own ORDER BY t.own
    LOOP
        codes := slosh._nearest_centroids(part.sketches, tree.centroids[part.first + 1:part.next]);
        INSERT INTO slosh.buckets (key, index_id, code, sketch)
        SELECT t.key, _write_bucket_rows.index_id, part.own * {GROUP_CODES}::bigint + t.code, t.sketch
        FROM unnest(part.keys, codes, part.sketches) AS t (key, code, sketch) ORDER BY t.code;
    END LOOP;
END $$;

-- Adds these sets to an index, or with NULL all of them. Returns how many there were.
CREATE OR REPLACE FUNCTION slosh._index_sets(
    collection slosh.collections, index_id integer, wanted text[], tree record
) RETURNS bigint LANGUAGE plpgsql
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    center vector := tree.center;
    axes vector[] := tree.axes;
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
            PERFORM slosh._write_bucket_rows(index_id, keys, sketches, tree);
            SELECT '{}', '{}', 0 INTO keys, sketches, bytes;
        END IF;
    END LOOP;
    IF keys <> '{}' THEN
        PERFORM slosh._write_bucket_rows(index_id, keys, sketches, tree);
    END IF;
    RETURN done;
END $$;

CREATE OR REPLACE FUNCTION slosh._add_members(built integer, name text, place integer, numbers real[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    rows vector[] := slosh._as_vectors(numbers);
BEGIN
    INSERT INTO slosh.index_vectors (index_id, matrix, position, members) VALUES (built, name, place, rows);
END $$;

-- Builds an index of the collection's vectors, and returns its id. No vectors get no index.
CREATE OR REPLACE FUNCTION slosh._build_index(collection slosh.collections, tree record)
RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    built integer;
    size bigint;
    settings jsonb := jsonb_build_object(
        'buckets', cardinality(tree.centroids), 'groups', cardinality(tree.groups),
        'sketch', cardinality(tree.axes));
    measured jsonb;
BEGIN
    IF tree.center IS NULL THEN
        RETURN NULL;
    END IF;
    built := nextval(pg_get_serial_sequence('slosh.indexes', 'id'));
    size := slosh._index_sets(collection, built, NULL, tree);
    measured := slosh._calibrate(collection, built, greatest(size, 1), tree);

    INSERT INTO slosh.indexes (id, collection_id, family, settings, calibration, size)
    VALUES (built, owner, 'KMeans', settings, measured, size);
    INSERT INTO slosh.index_vectors (index_id, matrix, position, numbers, members)
    SELECT built, 'center', 0, tree.center, NULL
    UNION ALL SELECT built, 'groups', 0, NULL, tree.groups
    UNION ALL SELECT built, 'axes', i - 1, axis, NULL FROM unnest(tree.axes) WITH ORDINALITY AS t (axis, i)
    UNION ALL SELECT built, 'centroids', g - 1, NULL, tree.centroids[tree.starts[g] + 1:tree.starts[g + 1]]
    FROM generate_subscripts(tree.groups, 1) g;
    RETURN built;
END $$;
