-- Coverage. Coverage._embed in slosh_db/embedding/learned/coverage.py gives the arithmetic.

-- (points - center) / scale in float32, with the coordinates cut off at -1e9 and 1e9.
CREATE OR REPLACE FUNCTION slosh._clipped_vectors(points float8[], center float8[], scale float8)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    dim integer := array_length(points, 2);
BEGIN
    RETURN slosh._as_vectors(slosh._reshaped(ARRAY(
        SELECT slosh._scaled(x, scale)
        FROM (
            SELECT greatest(-1e9 * scale, least(1e9 * scale, x - center[i % dim + 1]))
            FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
            OFFSET 0
        ) AS t (x)
    ), dim));
END $$;

-- For each of `sources`, its distance from the nearest of `targets`.
CREATE OR REPLACE FUNCTION slosh._least_distances(sources vector[], targets vector[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(
        SELECT sqrt((
            SELECT min(vector_l2_squared_distance(source, target))
            FROM (SELECT unnest(targets)) AS t (target)))
        FROM (SELECT unnest(sources)) AS t (source));
END $$;

CREATE OR REPLACE FUNCTION slosh._coverage(collection_id integer, prefix text, points float8[])
RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN slosh._least_distances(
        slosh._matrix(collection_id, prefix || 'centroids'),
        slosh._clipped_vectors(
            points, slosh._array(collection_id, prefix || 'mean'),
            (slosh._array(collection_id, prefix || 'spread'))[1]));
END $$;

-- Until it learns, Coverage has 64 random landmarks around the origin.
CREATE OR REPLACE FUNCTION slosh._coverage_arrays(dim integer)
RETURNS TABLE (name text, numbers float8[]) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    directions float8[] := slosh._random_directions(64, dim, 0);
BEGIN
    RETURN QUERY VALUES
        ('mean', array_fill(0::float8, ARRAY[dim])),
        ('spread', '{1}'),
        ('centroids', ARRAY(
            SELECT ARRAY(SELECT unnest(directions[i:i]) * 2 * (i - 1) / 63)
            FROM generate_series(1, 64) i));
END $$;

-- `points` are in random order.
CREATE OR REPLACE FUNCTION slosh._learn_coverage(points float8[], count integer)
RETURNS TABLE (name text, numbers float8[])
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    sample record := slosh._deviations(points);
    centroids float8[];
BEGIN
    IF sample.spread IS NULL THEN
        RETURN QUERY SELECT 'mean', slosh._flat(points[1:1]);
        RETURN;
    END IF;
    centroids := ARRAY(
        SELECT ARRAY(SELECT unnest(centroid::real[]) / sample.spread)
        FROM unnest(slosh._kmeans(sample.deviations, count, 2)) centroid);
    RETURN QUERY VALUES
        ('mean', sample.mean),
        ('spread', ARRAY[sample.spread * sample.unit]),
        ('centroids', centroids || (
            SELECT drawn.numbers[array_length(centroids, 1) + 1:]
            FROM slosh._coverage_arrays(array_length(points, 2)) drawn
            WHERE drawn.name = 'centroids'));
END $$;

-- A part, with its points grouped by their nearest landmark. See PartSummary in Python. For an index
-- of signatures, `embedding` holds each landmark's share, and else its distance from the part.
CREATE OR REPLACE FUNCTION slosh._part_summary(
    collection_id integer, index slosh.indexes, points float8[], weights float8[],
    OUT embedding vector, OUT codes integer[], OUT shares float8[], OUT gaps float8[]
) LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    landmarks vector[] := slosh._matrix(collection_id, 'centroids');
    part vector[] := slosh._clipped_vectors(
        points, slosh._array(collection_id, 'mean'), (slosh._array(collection_id, 'spread'))[1]);
    histogram real[];
BEGIN
    SELECT array_agg(own - 1), array_agg(share),
           array_agg(gap + 1e-4 * (1 + gap + vector_norm(landmarks[own])))
    INTO codes, shares, gaps
    FROM (
        SELECT array_position(squares, nearest), sum(weight),
               sum(weight * sqrt(nearest)) / sum(weight)
        FROM (
            SELECT ARRAY(SELECT vector_l2_squared_distance(unnest(landmarks), point)), weight
            FROM unnest(part, weights) AS t (point, weight) OFFSET 0
        ) AS t (squares, weight),
        LATERAL (SELECT min(x) FROM (SELECT unnest(squares)) AS t (x)) AS best (nearest)
        GROUP BY 1
    ) AS groups (own, share, gap);
    IF index.family IS DISTINCT FROM 'Signatures' THEN
        embedding := slosh._least_distances(landmarks, part);
        RETURN;
    END IF;
    histogram := array_fill(0, ARRAY[cardinality(landmarks)]);
    FOR i IN 1..cardinality(codes) LOOP
        histogram[codes[i] + 1] := shares[i];
    END LOOP;
    embedding := histogram;
END $$;
