-- The Sliced-Wasserstein embedding, and FSPool, which slices along the axes.
-- See slosh_db/embedding/sliced/wasserstein.py and quantiles.py.

-- With equal weights, a quantile is the inner product of a mask with a run of the sorted values.
CREATE OR REPLACE FUNCTION slosh._quantile_masks(
    size integer, cells integer, interpolate boolean,
    OUT starts integer[], OUT lengths integer[], OUT masks vector[]
) LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    -- Positions count in steps of 1 / cells of a value, which makes a cell `size` steps long.
    SELECT array_agg(start + 1), array_agg(vector_dims(mask)), array_agg(mask)
    INTO starts, lengths, masks
    FROM (
        SELECT low / cells, CASE
            WHEN low / cells = (high - 1) / cells THEN '{1}'
            ELSE (cells - low % cells) / span
                || array_fill(cells / span, ARRAY[(high - 1) / cells - low / cells - 1])
                || ((high - 1) % cells + 1) / span END::vector
        FROM (
            -- Interpolation is the mean over the length of one value, up to the cell's end.
            SELECT CASE WHEN interpolate THEN greatest(edge - cells, 0) ELSE edge - size END,
                   CASE WHEN interpolate THEN greatest(edge, cells) ELSE edge END,
                   CASE WHEN interpolate THEN cells ELSE size END::float8
            FROM (SELECT generate_series(size, size * cells, size)) AS edges (edge) OFFSET 0
        ) AS runs (low, high, span) OFFSET 0
    ) AS t (start, mask);
END $$;

-- The quantiles of all slices, for points of equal weight. A cell must fit in a vector.
CREATE OR REPLACE FUNCTION slosh._even_quantiles(
    points vector[], rays vector[], cells integer, interpolate boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- Integers sort quicker than floats, so the rays are stretched until the values fill 31 bits.
    longest float8 := (SELECT max(vector_norm(p)) FROM (SELECT unnest(points)) AS t (p));
    factor float8 := 2 ^ floor(30 - ln(greatest(longest, 1e-9)) / ln(2::float8));
    stretch vector := array_fill(factor, ARRAY[vector_dims(points[1])]);
    starts integer[];
    lengths integer[];
    masks vector[];
BEGIN
    SELECT * INTO starts, lengths, masks
    FROM slosh._quantile_masks(cardinality(points), cells, interpolate);
    IF cardinality(points) > {VECTOR_LENGTH} THEN -- a whole slice does not fit
        RETURN ARRAY(
            SELECT inner_product(sorted[start:start + vector_dims(mask) - 1]::vector, mask) / factor
            FROM (
                SELECT sorted, unnest(starts), unnest(masks)
                FROM (
                    SELECT ARRAY(SELECT inner_product(unnest(points), ray)::integer ORDER BY 1)
                    FROM (SELECT unnest(rays) * stretch) AS t (ray) OFFSET 0
                ) AS slices (sorted)
            ) AS runs (sorted, start, mask));
    END IF;
    RETURN ARRAY(
        SELECT inner_product(subvector(sorted, unnest(starts), unnest(lengths)), unnest(masks))
            / factor
        FROM (
            SELECT ARRAY(SELECT inner_product(unnest(points), ray)::integer ORDER BY 1)::vector
            FROM (SELECT unnest(rays) * stretch) AS t (ray) OFFSET 0 -- sorts each slice once
        ) AS slices (sorted));
END $$;

-- The quantiles of one slice: cell means, or with `interpolate` the values at the cells' ends.
CREATE OR REPLACE FUNCTION slosh._weighted_quantiles(
    projected float8[], mass float8[], cells integer, interpolate boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    size integer := cardinality(projected);
    sorted float8[];
    reached float8[];
    area float8[];
    result float8[];
    edge float8;
    at integer;
    integral float8;
    previous float8 := 0;
    low float8;
    span float8;
BEGIN
    IF interpolate THEN
        -- Interpolation jumps when two weights swap, so values that nearly tie go by weight.
        SELECT min(x), coalesce(nullif(max(x) - min(x), 0), 1) INTO low, span
        FROM unnest(projected) x;
        SELECT array_agg(t.x), array_agg(t.reached) INTO sorted, reached
        FROM (
            SELECT x, sum(w) OVER (
                ORDER BY round(slosh._scaled(x - low, span) * 2 ^ 20), w, x
                ROWS UNBOUNDED PRECEDING)
            FROM (SELECT unnest(projected), unnest(mass)) AS points (x, w)
        ) AS t (x, reached);
    ELSE
        SELECT array_agg(t.x), array_agg(t.reached), array_agg(t.area) INTO sorted, reached, area
        FROM (
            SELECT x, sum(w) OVER so_far, sum(w * x) OVER so_far
            FROM (SELECT unnest(projected), unnest(mass)) AS points (x, w)
            WINDOW so_far AS (ORDER BY x ROWS UNBOUNDED PRECEDING)
        ) AS t (x, reached, area);
    END IF;

    FOR cell IN 1..cells LOOP
        edge := reached[size] * cell / cells;
        at := least(width_bucket(edge, reached) + 1, size);
        IF interpolate THEN
            result[cell] := sorted[at] - coalesce(
                (sorted[at] - sorted[at - 1]) * (reached[at] - edge)
                    / nullif(reached[at] - reached[at - 1], 0), 0);
        ELSE
            integral := area[at] - (reached[at] - edge) * sorted[at];
            result[cell] := (integral - previous) * cells / reached[size];
            previous := integral;
        END IF;
    END LOOP;
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION slosh._sliced(
    points float8[], mass float8[], directions float8[], cells integer, interpolate boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := array_length(points, 1);
    root float8 := sqrt(array_length(directions, 1) * cells);
    vectors vector[];
    center float8[];
    scale float8 := 1;
    direction float8[];
    ray vector;
    shifts float8[];
    result float8[] := '{}';
BEGIN
    IF interpolate AND mass IS NOT NULL AND array_length(points, 2) <= 3 THEN
        -- Points on a grid tie on many slices, and float32 would break those ties at random.
        center := slosh._flat(points[1:1]);
        points := slosh._moved_points(points, center, 1);
        FOREACH direction SLICE 1 IN ARRAY directions LOOP
            result := result || slosh._weighted_quantiles(ARRAY(
                SELECT points[i][1] * direction[1] + coalesce(points[i][2] * direction[2], 0)
                    + coalesce(points[i][3] * direction[3], 0)
                FROM generate_series(1, size) i), mass, cells, interpolate);
        END LOOP;
    ELSE
        SELECT * INTO vectors, center, scale FROM slosh._float32_points(points, mass);
        IF mass IS NULL AND size / cells < 15998 AND size::bigint * (cells + 1) < 2 ^ 31 THEN
            result := slosh._even_quantiles(
                vectors, slosh._as_vectors(directions), cells, interpolate);
        ELSE
            mass := coalesce(mass, array_fill(1::float8, ARRAY[size]));
            FOREACH ray IN ARRAY slosh._as_vectors(directions) LOOP
                result := result || slosh._weighted_quantiles(
                    ARRAY(SELECT inner_product(unnest(vectors), ray)), mass, cells, interpolate);
            END LOOP;
        END IF;
    END IF;

    IF center IS NULL THEN
        RETURN ARRAY(SELECT unnest(result) / root);
    END IF;
    center := ARRAY(SELECT slosh._scaled(x, 1) FROM unnest(center) x);
    shifts := ARRAY(
        SELECT (SELECT sum(center[j] * directions[i][j]) FROM generate_subscripts(center, 1) j)
        FROM generate_subscripts(directions, 1) i);
    RETURN ARRAY(
        SELECT (shifts[i / cells + 1] + slosh._scaled(x, 1 / scale)) / root
        FROM (SELECT unnest(result), generate_series(0, cardinality(result) - 1)) AS t (x, i));
END $$;
