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

-- From how fast the number of neighbours grows with distance. NULL if it cannot tell.
CREATE OR REPLACE FUNCTION slosh._intrinsic_dimension(sample vector[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ln(16.0 / 4) / nullif(
        percentile_cont(0.5) WITHIN GROUP (ORDER BY ln(nearest[17] / nearest[5])), 0)
    FROM unnest(sample[:200]) query,
    LATERAL (
        SELECT ARRAY(SELECT unnest(sample) <-> query ORDER BY 1 LIMIT 17) OFFSET 0
    ) AS t (nearest)
    WHERE nearest[5] > 0 AND cardinality(sample) > 64;
END $$;

-- A search reads every centroid, and the rows of about (dimension / 2)^2 buckets.
CREATE OR REPLACE FUNCTION slosh._bucket_count(hashing jsonb, count bigint, dimension float8)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(
        nullif((hashing -> 'buckets')::integer, 0),
        least(greatest(least(dimension / 2, 5), 1.25) * sqrt(count), count / 16 + 1, {MOST_BUCKETS}))
$$;

-- Whether float32 can tell near centroids apart, which far clusters would prevent.
CREATE OR REPLACE FUNCTION slosh._float32_suffices(centroids vector[])
RETURNS boolean LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN coalesce(
        (SELECT min(vector_l2_squared_distance(centroids[i], centroids[j]))
         FROM generate_series(1, cardinality(centroids), cardinality(centroids) / 100 + 1) i,
              generate_subscripts(centroids, 1) j
         WHERE i <> j)
        > 1e-3 * (SELECT max(vector_norm(c)) ^ 2 FROM unnest(centroids) c), false);
END $$;

-- NULLs for a collection that has been emptied meanwhile.
CREATE OR REPLACE FUNCTION slosh._train_index(
    collection slosh.collections, count bigint,
    OUT center vector, OUT axes vector[], OUT centroids vector[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    buckets integer := slosh._bucket_count(collection.hashing, count, NULL);
    length integer := cardinality(slosh._array(collection.id, 'origin'));
    sample vector[] := slosh._sampled_vectors(
        collection, count, least(greatest(10000, 16 * buckets), {SAMPLE_NUMBERS} / length),
        (collection.hashing -> 'seed')::bigint);
BEGIN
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
    buckets := slosh._bucket_count(
        collection.hashing, count, slosh._intrinsic_dimension(sample[:4096]));
    centroids := slosh._kmeans(sample, greatest(1, least(buckets, cardinality(sample) / 4)), 3);
END $$;
