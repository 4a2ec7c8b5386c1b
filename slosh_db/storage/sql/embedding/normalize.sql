-- What a collection does to each set before it embeds it. See slosh_db/embedding/normalize.py.
-- `mass` is NULL for equal weights.

-- The points that weigh anything, with the largest weight scaled to 1.
CREATE OR REPLACE FUNCTION slosh._support(
    INOUT points float8[], weights float8[], OUT mass float8[]
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(points, 2);
    heaviest float8 := slosh._magnitude(weights);
BEGIN
    mass := ARRAY(
        SELECT CASE
            WHEN w = 0 THEN 0 WHEN log(w) - log(heaviest) >= -30 THEN w / heaviest ELSE 0 END
        FROM unnest(weights) w);
    IF 0 = ANY (mass) THEN
        points := slosh._reshaped(ARRAY(
            SELECT x
            FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
            WHERE mass[i / dim + 1] > 0), dim);
        mass := array_remove(mass, 0);
    END IF;
END $$;

-- The weights of `size` points, scaled to add up to 1.
CREATE OR REPLACE FUNCTION slosh._shares(mass float8[], size integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF mass IS NULL THEN
        RETURN array_fill(1::float8 / size, ARRAY[size]);
    END IF;
    RETURN ARRAY(SELECT unnest(mass) / (SELECT sum(w) FROM unnest(mass) w));
END $$;

-- The points less their mean. Working from a point of the set keeps the sums exact far from zero.
CREATE OR REPLACE FUNCTION slosh._centered(points float8[], mass float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    points := slosh._moved_points(points, slosh._flat(points[1:1]), 1);
    RETURN slosh._moved_points(points, ARRAY(
        SELECT (
            SELECT sum(points[i][axis] * coalesce(mass[i], 1)) / sum(coalesce(mass[i], 1))
            FROM (SELECT generate_series(1, array_length(points, 1))) AS t (i))
        FROM generate_series(1, array_length(points, 2)) axis), 1);
END $$;

-- The weights, or 1 for each point, with 0 for a row of zeros.
CREATE OR REPLACE FUNCTION slosh._unpadded_weights(points float8[], weights float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    point float8[];
    kept float8[] := '{}';
BEGIN
    weights := weights[:];
    FOREACH point SLICE 1 IN ARRAY points LOOP
        kept := kept || CASE WHEN 0 = ALL (point) THEN 0 ELSE coalesce(weights[cardinality(kept) + 1], 1) END;
    END LOOP;
    RETURN kept;
END $$;

-- Each point at length 1, to the digits of float32. None is zero.
CREATE OR REPLACE FUNCTION slosh._unit_points(points float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    point float8[];
    units vector[] := '{}';
BEGIN
    FOREACH point SLICE 1 IN ARRAY points LOOP
        IF NOT (1e30 >= ALL (point) AND -1e30 <= ALL (point)) OR 1e-20 >= ALL (point) AND -1e-20 <= ALL (point) THEN
            point := ARRAY(SELECT slosh._scaled(unnest(point), (SELECT slosh._magnitude(point))));
        END IF;
        units := units || l2_normalize(point::vector);
    END LOOP;
    RETURN ARRAY(SELECT unnest(units)::real[]);
END $$;

CREATE OR REPLACE FUNCTION slosh._normalized(points float8[], mass float8[], mode text)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    center float8[];
    side float8;
BEGIN
    IF mode = 'center' THEN
        RETURN slosh._centered(points, mass);
    ELSIF mode = 'cosine' THEN
        RETURN slosh._unit_points(points);
    ELSIF mode = 'lonlat' THEN
        RETURN slosh._reshaped(ARRAY(
            SELECT {EARTH_RADIUS_KM} * unnest(ARRAY[cos(lat) * cos(lon), cos(lat) * sin(lon), sin(lat)])
            FROM (
                SELECT radians(slosh._scaled(points[i][1], 1)),
                       radians(slosh._scaled(points[i][2], 1))
                FROM generate_series(1, array_length(points, 1)) i OFFSET 0
            ) AS t (lon, lat)), 3);
    END IF;

    -- Half of the smallest float would underflow.
    SELECT array_agg(CASE WHEN abs(low + high) > 1e-320 THEN (low + high) / 2 ELSE 0 END
                     ORDER BY axis),
           coalesce(nullif(max(high - low), 0), 1)
    INTO center, side
    FROM generate_series(1, array_length(points, 2)) axis,
    LATERAL (
        SELECT min(points[i][axis]), max(points[i][axis])
        FROM (SELECT generate_series(1, array_length(points, 1))) AS t (i)
    ) AS box (low, high);
    RETURN slosh._moved_points(points, center, side);
END $$;

-- A checked set as embeddings take it.
CREATE OR REPLACE FUNCTION slosh._prepared(
    INOUT points float8[], weights float8[], mode text, OUT mass float8[]
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF array_lower(points, 1) <> 1 OR array_lower(points, 2) <> 1 THEN
        points := points[:][:];
    END IF;
    IF mode = 'cosine' THEN
        weights := slosh._unpadded_weights(points, weights);
    END IF;
    IF weights IS NOT NULL THEN
        SELECT * INTO points, mass FROM slosh._support(points, weights);
    END IF;
    IF mode IS NOT NULL THEN
        points := slosh._normalized(points, mass, mode);
    END IF;
    IF mode = 'cosine' AND 1 = ALL (mass) THEN
        mass := NULL;
    END IF;
END $$;

-- The coordinates of a 2-D or 3-D set, centred and divided by their root-mean-square `radius`.
-- `zs` are zeros in 2-D, and `shares` are the weights, scaled to add up to 1.
CREATE OR REPLACE FUNCTION slosh._standardized(
    points float8[], mass float8[],
    OUT xs float8[], OUT ys float8[], OUT zs float8[], OUT shares float8[], OUT radius float8
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    size integer := array_length(points, 1);
    heaviest integer := coalesce(array_position(mass, 1), 1);
    anchor float8[] := slosh._flat(points[heaviest:heaviest]);
    extent float8;
BEGIN
    shares := slosh._shares(mass, size);
    -- Working from the heaviest point keeps the sums exact far from zero.
    SELECT array_agg(x), array_agg(y), array_agg(z),
           greatest(max(greatest(abs(x), abs(y), abs(z))), 1e-200)
    INTO xs, ys, zs, extent
    FROM (
        SELECT points[i][1] - anchor[1], points[i][2] - anchor[2],
               coalesce(points[i][3] - anchor[3], 0)
        FROM (SELECT generate_series(1, size)) AS t (i) OFFSET 0
    ) AS t (x, y, z);

    WITH scaled (x, y, z, w) AS MATERIALIZED (
        SELECT slosh._scaled(x, extent, 1e-40), slosh._scaled(y, extent, 1e-40),
               slosh._scaled(z, extent, 1e-40), w
        FROM (SELECT unnest(xs), unnest(ys), unnest(zs), unnest(shares)) AS t (x, y, z, w)
    ), centered (x, y, z, w) AS MATERIALIZED (
        SELECT x - mean_x, y - mean_y, z - mean_z, w
        FROM scaled, (SELECT sum(w * x), sum(w * y), sum(w * z) FROM scaled)
            AS t (mean_x, mean_y, mean_z)
    )
    SELECT array_agg(x / r), array_agg(y / r), array_agg(z / r), min(r) * extent
    INTO xs, ys, zs, radius
    FROM centered,
         (SELECT coalesce(nullif(sqrt(sum(w * (x * x + y * y + z * z))), 0), 1) FROM centered)
             AS t (r);
END $$;
