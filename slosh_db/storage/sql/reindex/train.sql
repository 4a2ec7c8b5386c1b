-- Training a k-means index on a sample. See slosh_db/hashing/kmeans.py and sketch.py.

-- About `wanted` of a collection's `count` vectors, shuffled. Their keys choose them, so the same
-- data gives the same index.
CREATE OR REPLACE FUNCTION slosh._sampled_vectors(
    collection slosh.collections, count bigint, wanted bigint, seed bigint
) RETURNS vector[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    below bigint := 2 ^ 32 * least(1, wanted::float8 / count);
    sample vector[];
BEGIN
    SELECT array_agg(s.embedding) INTO sample
    FROM (
        SELECT v.embedding FROM slosh.vectors v
        WHERE v.collection_id = owner AND v.generation = live
          AND hashtextextended(v.key, seed) & 4294967295 < below
        ORDER BY hashtextextended(v.key, seed)
    ) s;
    RETURN sample;
END $$;

-- The sample without vectors so far out that they would take over the mean and the axes.
CREATE OR REPLACE FUNCTION slosh._inliers(sample vector[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    median vector := ARRAY(
        SELECT (SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY x) FROM unnest(c::real[]) x)
        FROM unnest(slosh._transposed(sample[:100])) c);
    usual float8 := (
        SELECT percentile_disc(0.9) WITHIN GROUP (ORDER BY v <-> median)
        FROM (SELECT unnest(sample)) AS t (v));
BEGIN
    RETURN ARRAY(SELECT v FROM (SELECT unnest(sample)) AS t (v) WHERE v <-> median <= {OUTLIER_RATIO} * usual);
END $$;

-- The fewest axes that tell neighbours apart: they hold most of the step to a vector's nearest.
CREATE OR REPLACE FUNCTION slosh._sketch_width(sample vector[], axes vector[])
RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    steps vector[] := ARRAY(
        SELECT slosh._times(axes, l2_normalize(nearest - query))
        FROM unnest(sample[:200]) query,
        LATERAL (
            SELECT v FROM (SELECT unnest(sample)) AS t (v) WHERE v <> query
            ORDER BY v <-> query LIMIT 1
        ) AS t (nearest));
BEGIN
    RETURN min(width) FROM unnest(ARRAY[{SKETCH_WIDTHS}]) width
    WHERE (SELECT avg(vector_norm(subvector(s, 1, width)) ^ 2) FROM unnest(steps) s) >= {SKETCH_SHARE};
END $$;

-- The center and the orthonormal axes of the sketch. A `width` of 0 is chosen from the sample.
CREATE OR REPLACE FUNCTION slosh._train_sketch(
    sample vector[], width integer, OUT center vector, OUT axes vector[]
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    center := (SELECT avg(v) FROM (SELECT unnest(sample)) AS t (v));
    sample := ARRAY(SELECT unnest(sample) - center);
    axes := slosh._principal_axes(sample, coalesce(nullif(width, 0), 128), 4);
    IF axes = '{}' THEN -- all are the same, so any axis will do
        axes := ARRAY[l2_normalize(array_fill(1, ARRAY[vector_dims(center)])::vector)];
    ELSIF width = 0 THEN
        width := slosh._sketch_width(sample, axes);
        IF width IS NULL AND cardinality(axes) = 128 THEN -- more axes cost time, so they come last
            axes := slosh._principal_axes(sample, 256, 4);
            width := slosh._sketch_width(sample, axes);
        END IF;
        axes := axes[:coalesce(width, 256)];
    END IF;
END $$;

-- Buckets grow slowly with the collection, which keeps the centroids that a search ranks few.
CREATE OR REPLACE FUNCTION slosh._bucket_count(hashing jsonb, count bigint)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(
        nullif((hashing -> 'buckets')::integer, 0),
        least(floor(count / ({BUCKET_SETS} * greatest(1, count / 1e5) ^ 0.25)) + 1, {MOST_BUCKETS}))
$$;

-- The sketch, and a tree of two levels over the sketches. The centroids of group g, counted from 0,
-- are those after the first starts[g + 1]. NULLs if there are no vectors.
CREATE OR REPLACE FUNCTION slosh._train_index(
    collection slosh.collections, count bigint, OUT center vector, OUT axes vector[],
    OUT groups vector[], OUT starts integer[], OUT centroids vector[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    buckets integer := slosh._bucket_count(collection.hashing, count);
    length integer := cardinality(slosh._array(collection.id, 'origin'));
    sample vector[];
    seeds vector[];
    part record;
BEGIN
    IF count > 0 THEN
        sample := slosh._sampled_vectors(
            collection, count, least(greatest(10000, {SAMPLE_PER_BUCKET} * buckets), {SAMPLE_NUMBERS} / length),
            (collection.hashing -> 'seed')::bigint);
    END IF;
    IF sample IS NULL THEN
        RETURN;
    END IF;
    sample := slosh._inliers(sample);
    SELECT * INTO center, axes FROM slosh._train_sketch(
        sample[:least(4096, 4000000 / length)], (collection.hashing -> 'sketch')::integer);
    -- Duplicates would leave centroids without a point of their own.
    sample := ARRAY(
        SELECT slosh._times(axes, v - center)
        FROM (SELECT unnest(sample), generate_subscripts(sample, 1)) AS t (v, i)
        GROUP BY 1 ORDER BY min(i));
    buckets := greatest(1, least(buckets, cardinality(sample) / 4));
    seeds := slosh._kmeans(
        sample, CASE WHEN buckets > {UNGROUPED_BUCKETS} THEN round(3 * sqrt(buckets))::integer ELSE 1 END, 3,
        {FEWEST_IN_CENTROID});

    starts := '{0}';
    FOR part IN
        SELECT seeds[t.own + 1] AS seed, array_agg(t.point ORDER BY t.i) AS points
        FROM unnest(sample, slosh._nearest_centroids(sample, seeds)) WITH ORDINALITY AS t (point, own, i)
        GROUP BY t.own HAVING count(*) >= least({FEWEST_IN_CENTROID}, cardinality(sample)) ORDER BY t.own
    LOOP
        groups := groups || part.seed;
        centroids := centroids || slosh._kmeans(
            part.points,
            least(greatest(1, round(buckets::float8 * cardinality(part.points) / cardinality(sample))),
                  {GROUP_CODES})::integer, 3, {FEWEST_IN_CENTROID});
        starts := starts || cardinality(centroids);
    END LOOP;
END $$;
