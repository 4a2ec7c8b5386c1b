-- What a collection does to each set before it embeds it. See slosh_db/embedding/normalize.py.
-- `mass` is NULL for equal weights.

-- The points that weigh anything, with the largest weight scaled to 1.
CREATE OR REPLACE FUNCTION slosh._support(INOUT points float8[], weights float8[], OUT mass float8[])
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(points, 2);
    heaviest float8 := slosh._magnitude(weights);
BEGIN
    mass := ARRAY(
        SELECT CASE WHEN w = 0 THEN 0 WHEN log(w) - log(heaviest) >= -30 THEN w / heaviest ELSE 0 END
        FROM unnest(weights) w);
    IF 0 = ANY (mass) THEN
        points := slosh._reshaped(ARRAY(
            SELECT x
            FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
            WHERE mass[i / dim + 1] > 0), dim);
        mass := array_remove(mass, 0);
    END IF;
END $$;

-- The points less their mean. Working from a point of the set keeps the sums exact far from zero.
CREATE OR REPLACE FUNCTION slosh._centered(points float8[], mass float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    points := slosh._moved_points(points, slosh._point(points, 1), 1);
    RETURN slosh._moved_points(points, ARRAY(
        SELECT (
            SELECT sum(points[i][axis] * coalesce(mass[i], 1)) / sum(coalesce(mass[i], 1))
            FROM (SELECT generate_series(1, array_length(points, 1))) AS t (i))
        FROM generate_series(1, array_length(points, 2)) axis), 1);
END $$;

CREATE OR REPLACE FUNCTION slosh._normalized(points float8[], mass float8[], mode text)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    center float8[];
    side float8;
BEGIN
    IF mode = 'center' THEN
        RETURN slosh._centered(points, mass);
    ELSIF mode = 'lonlat' THEN
        RETURN slosh._reshaped(ARRAY(
            SELECT 6371.0088 * unnest(ARRAY[cos(lat) * cos(lon), cos(lat) * sin(lon), sin(lat)])
            FROM (
                SELECT radians(slosh._scaled(points[i][1], 1)), radians(slosh._scaled(points[i][2], 1))
                FROM generate_series(1, array_length(points, 1)) i OFFSET 0
            ) AS t (lon, lat)), 3);
    END IF;

    -- Half of the smallest float would underflow.
    SELECT array_agg(CASE WHEN abs(low + high) > 1e-320 THEN (low + high) / 2 ELSE 0 END ORDER BY axis),
           coalesce(nullif(max(high - low), 0), 1)
    INTO center, side
    FROM generate_series(1, array_length(points, 2)) axis,
    LATERAL (
        SELECT min(points[i][axis]), max(points[i][axis])
        FROM (SELECT generate_series(1, array_length(points, 1))) AS t (i)
    ) AS box (low, high);
    RETURN slosh._moved_points(points, center, side);
END $$;
