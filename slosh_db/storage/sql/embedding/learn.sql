-- What Whitening and VLAD learn from a collection's sets. See their _learn methods.

-- Rows less their `mean`, in float32 and in units of `unit`. Their root-mean-square length is
-- `spread` in those units. All are NULL if the rows are alike.
CREATE OR REPLACE FUNCTION slosh._deviations(
    matrix float8[], OUT deviations vector[], OUT mean float8[], OUT unit float8, OUT spread float8
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    given record := slosh._float32_points(matrix, NULL);
    middle vector := (SELECT avg(v) FROM (SELECT unnest(given.vectors)) AS t (v));
BEGIN
    unit := given.scale;
    mean := ARRAY(
        SELECT coalesce(center, 0) + x * unit
        FROM unnest(given.center, middle::real[]) AS t (center, x));
    deviations := ARRAY(SELECT unnest(given.vectors) - middle);
    spread := (SELECT sqrt(avg(vector_norm(d) ^ 2)) FROM (SELECT unnest(deviations)) AS t (d));
    IF spread * unit * 1e6 <= slosh._norm(mean) THEN
        SELECT NULL, NULL, NULL, NULL INTO deviations, mean, unit, spread;
    END IF;
END $$;

-- `count` principal axes, each over its variance to the `power`. Whatever the leading ones leave
-- out is projected at random on the last rows, so it still counts for later data.
CREATE OR REPLACE FUNCTION slosh._whitening_axes(
    deviations vector[], spread float8, count integer, power float8
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    samples integer := cardinality(deviations);
    width integer := vector_dims(deviations[1]);
    leading_axes integer := greatest(
        1, least(CASE count WHEN width THEN count ELSE 3 * count / 4 END, samples / 2));
    axes vector[] := slosh._principal_axes(deviations, leading_axes, 5);
    variances float8[];
    scales float8[];
    total float8;
BEGIN
    axes := (slosh._orthonormal(
        axes || slosh._noise_rows(count + 4 - cardinality(axes), width, -1)))[:count];
    variances := ARRAY(
        SELECT (vector_norm(slosh._times(deviations, unnest(axes))) / spread) ^ 2 / samples);
    -- The fewer the samples, the less their small variances can be trusted.
    scales := ARRAY(
        SELECT (variances[least(i, leading_axes)] + 0.25 / samples + 0.01 / width) ^ -power * CASE
            WHEN i > leading_axes
                THEN sqrt((width - leading_axes)::float8 / (count - leading_axes)) ELSE 1 END
        FROM generate_series(1, count) i);
    total := (SELECT sqrt(sum(v * scale ^ 2)) FROM unnest(variances, scales) AS t (v, scale));
    RETURN ARRAY(
        SELECT ARRAY(SELECT unnest(axis::real[]) * scale / total)
        FROM unnest(axes, scales) AS t (axis, scale));
END $$;

CREATE OR REPLACE FUNCTION slosh._learn_whitening(inner_vectors float8[], count integer)
RETURNS TABLE (name text, numbers float8[])
LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    sample record;
BEGIN
    IF coalesce(array_length(inner_vectors, 1), 0) < 64 THEN
        RETURN;
    END IF;
    sample := slosh._deviations(inner_vectors);
    IF sample.spread IS NOT NULL THEN
        RETURN QUERY VALUES
            ('mean', sample.mean),
            ('spread', ARRAY[sample.spread * sample.unit]),
            ('axes', slosh._whitening_axes(
                sample.deviations, sample.spread,
                least(count, array_length(inner_vectors, 2)), 0.25));
    END IF;
END $$;

-- `points` are in random order.
CREATE OR REPLACE FUNCTION slosh._learn_vlad(points float8[], count integer, width integer)
RETURNS TABLE (name text, numbers float8[])
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    sample record := slosh._deviations(points);
    axes float8[];
    whiten vector[];
    back vector[];
    white vector[];
    kinds integer[];
    centroids vector[];
    normals vector[];
    reach float8;
BEGIN
    IF sample.spread IS NULL THEN
        RETURN;
    END IF;
    axes := slosh._whitening_axes(sample.deviations[:8000], sample.spread, width, 1 / 3.0);
    whiten := slosh._as_vectors(axes);
    white := ARRAY(SELECT slosh._times(whiten, unnest(sample.deviations)));
    kinds := slosh._nearest_centroids(white, slosh._kmeans(white, count, 8));
    centroids := ARRAY(
        SELECT coalesce(avg(point), array_fill(0, ARRAY[array_length(points, 2)])::vector)
        FROM generate_series(0, count - 1) kind
        LEFT JOIN (SELECT unnest(sample.deviations), unnest(kinds)) AS t (point, kind) USING (kind)
        GROUP BY kind ORDER BY kind);

    -- The best score then goes to the centroid that is nearest after whitening.
    back := slosh._transposed(whiten);
    normals := ARRAY(SELECT slosh._times(back, slosh._times(whiten, unnest(centroids))));
    reach := (
        SELECT greatest(sqrt(avg(vector_norm(n) ^ 2)), 1e-3 * sample.spread)
        FROM unnest(normals) n);
    RETURN QUERY VALUES
        ('mean', sample.mean),
        ('midpoints', ARRAY(
            SELECT ARRAY(SELECT unnest(c::real[]) * sample.unit / 2) FROM unnest(centroids) c)),
        ('normals', ARRAY(SELECT ARRAY(SELECT unnest(n::real[]) / reach) FROM unnest(normals) n)),
        ('axes', axes);
END $$;

-- The sets with these keys, as embeddings take them.
CREATE OR REPLACE FUNCTION slosh._prepared_sets(collection slosh.collections, keys text[])
RETURNS TABLE (points float8[], mass float8[]) LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner integer := collection.id;
    stored record;
BEGIN
    FOR stored IN
        SELECT slosh._given_points(s.points, s.points32, s.points16) AS points, s.weights
        FROM slosh.sets s WHERE s.collection_id = owner AND s.key = ANY (keys) ORDER BY s.key
    LOOP
        SELECT * INTO points, mass
        FROM slosh._prepared(stored.points, stored.weights, collection.normalize);
        RETURN NEXT;
    END LOOP;
END $$;

-- `count` points of a set at even steps of its weight, or all of a smaller set without weights.
CREATE OR REPLACE FUNCTION slosh._some_points(points float8[], mass float8[], count integer)
RETURNS SETOF float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := array_length(points, 1);
    reached float8[] := ARRAY(
        SELECT sum(w) OVER (ROWS UNBOUNDED PRECEDING) FROM unnest(slosh._shares(mass, size)) w);
    start float8 := abs(slosh._noise(size, hashfloat8(points[1][1])));
BEGIN
    IF mass IS NULL THEN
        count := least(count, size);
    END IF;
    RETURN QUERY
    SELECT ARRAY(SELECT points[at][generate_subscripts(points, 2)])
    FROM generate_series(0, count - 1) i,
         least(width_bucket((i + start) / count, reached) + 1, size) at;
END $$;
