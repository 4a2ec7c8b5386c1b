-- The MinDist sketch. See slosh_db/embedding/mindist/sets.py.
-- It stays in float8, since landmarks may lie far from a set compared with the set's own size.

CREATE OR REPLACE FUNCTION slosh._mindist(
    points float8[], landmarks float8[], scales float8[], polyline boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    dim integer := array_length(points, 2);
    -- In this unit, and without what is below 1e-100 of it, no product underflows.
    unit float8 := greatest(1e-200, least(1, slosh._magnitude(points || landmarks)));
    flat float8[] := ARRAY(SELECT slosh._scaled(x, unit, 1e-100) FROM unnest(points) x);
    -- From each point to the next. A bare point is a segment of length zero.
    spans float8[] := ARRAY(
        SELECT CASE WHEN polyline THEN coalesce(flat[i + dim] - flat[i], 0) ELSE 0 END
        FROM generate_series(1, cardinality(flat)) i);
    landmark float8[];
    nearest float8;
    result float8[] := '{}';
BEGIN
    FOREACH landmark SLICE 1 IN ARRAY slosh._reshaped(
        ARRAY(SELECT slosh._scaled(x, unit, 1e-100) FROM unnest(landmarks) x), dim)
    LOOP
        SELECT min(CASE
            WHEN along <= 1e-30 * length THEN away
            WHEN along >= length THEN away - 2 * along + length
            ELSE away - along * (along / length) END)
        INTO nearest
        FROM (
            SELECT sum(x * x), -sum(x * span), sum(span * span)
            FROM (
                SELECT i / dim, x - landmark[i % dim + 1], span
                FROM (
                    SELECT generate_series(0, cardinality(flat) - 1), unnest(flat), unnest(spans)
                ) AS numbers (i, x, span)
            ) AS offsets (point, x, span)
            GROUP BY point
        ) AS segments (away, along, length);
        result := result || slosh._scaled(sqrt(greatest(nearest, 0)), 1 / unit)
            * scales[cardinality(result) + 1];
    END LOOP;
    RETURN result;
END $$;
