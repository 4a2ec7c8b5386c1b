-- Paths, resampled at equal steps along their length. See slosh_db/embedding/shape/path.py.

CREATE OR REPLACE FUNCTION slosh._resampled_path(points float8[], scales float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := array_length(points, 1);
    dim integer := array_length(points, 2);
    -- From each point to the next, in units of the longest. The last point stays where it is.
    steps float8[] := slosh._difference(points[2:] || points[size:], points);
    unit float8 := greatest(slosh._magnitude(steps), 1e-200);
    reached float8[];
BEGIN
    steps := ARRAY(SELECT slosh._scaled(x, unit, 1e-100) FROM (SELECT unnest(steps)) AS t (x));
    reached := 0::float8 || ARRAY(
        SELECT sum((
            SELECT sqrt(sum(steps[j] * steps[j]))
            FROM (SELECT generate_series(i + 1, i + dim)) AS t (j)
        )) OVER (ROWS UNBOUNDED PRECEDING)
        FROM generate_series(0, (size - 2) * dim, dim) i);

    RETURN ARRAY(
        SELECT scale * slosh._scaled(
            points[at][axis] + slosh._scaled(share * steps[(at - 1) * dim + axis], 1 / unit), 1)
        FROM (
            SELECT scale, at, coalesce((place - reached[at]) / (reached[at + 1] - reached[at]), 0),
                   generate_series(1, dim)
            FROM unnest(scales) WITH ORDINALITY AS t (scale, number),
                 LATERAL (SELECT (number - 1)::float8 / (cardinality(scales) - 1) * reached[size])
                     AS p (place),
                 width_bucket(place, reached) at
        ) AS t (scale, at, share, axis));
END $$;
