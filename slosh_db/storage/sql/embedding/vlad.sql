-- VLAD. VLAD._embed in slosh_db/embedding/learned/vlad.py lists the steps.

-- The points less `mean`, and the midpoints, in float32 and in one unit. `size` is s in that unit.
CREATE OR REPLACE FUNCTION slosh._vlad_inputs(
    points float8[], shares float8[], mean float8[], midpoints float8[],
    OUT offsets vector[], OUT centers vector[], OUT size float8
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- Most data loses no detail if it is cast as it is, which is several times as quick.
    as_given boolean := 1e9 >= ALL (points) AND -1e9 <= ALL (points)
        AND 1e9 >= ALL (mean || slosh._flat(midpoints))
        AND -1e9 <= ALL (mean || slosh._flat(midpoints));
    origin vector;
    unit float8;
BEGIN
    LOOP
        IF as_given THEN
            origin := mean::vector;
            offsets := ARRAY(SELECT unnest(slosh._as_vectors(points)) - origin);
            centers := slosh._as_vectors(midpoints);
        ELSE
            points := slosh._moved_points(points, mean, 1);
            unit := slosh._magnitude(points || midpoints);
            offsets := slosh._as_vectors(slosh._moved_points(points, NULL, unit));
            centers := slosh._as_vectors(slosh._moved_points(midpoints, NULL, unit));
        END IF;
        size := sqrt(
            (SELECT sum(w * vector_norm(x) ^ 2)
             FROM (SELECT unnest(offsets), unnest(shares)) AS t (x, w))
            + (SELECT avg(vector_norm(c) ^ 2) FROM unnest(centers) c));
        EXIT WHEN NOT as_given OR size > greatest(1e-9, vector_norm(origin) / 8);
        as_given := false;
    END LOOP;
    size := coalesce(nullif(size, 0), 1);
END $$;

-- For each centroid, the weighted sum of the points' offsets from its midpoint.
CREATE OR REPLACE FUNCTION slosh._residuals(
    offsets vector[], shares float8[], centers vector[], normals vector[], size float8,
    softness float8
) RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer[] := ARRAY[vector_dims(centers[1])];
    thresholds float8[] := ARRAY(SELECT inner_product(unnest(normals), unnest(centers)));
    -- Adding and subtracting this rounds off the specks whose products would underflow.
    coarse vector := array_fill(1e-6 * size, dim);
BEGIN
    RETURN ARRAY(
        WITH claims (i, k, claim) AS (
            SELECT i, k, softness * size + score - max(score) OVER (PARTITION BY i)
            FROM (
                SELECT i, generate_subscripts(thresholds, 1),
                       inner_product(unnest(normals), offsets[i]) - unnest(thresholds)
                FROM generate_subscripts(shares, 1) i
            ) AS scores (i, k, score)
        ), factors (i, k, factor) AS (
            SELECT i, k, shares[i] * claim / sum(claim) OVER (PARTITION BY i)
            FROM claims WHERE claim > 0
        )
        SELECT coalesce(sums.residual, array_fill(0, dim)::vector)
        FROM generate_subscripts(thresholds, 1) k
        LEFT JOIN (
            SELECT k, sum((offsets[i] - centers[k] + coarse - coarse)
                          * array_fill(factor / size, dim)::vector)
            FROM factors WHERE factor > 1e-28 GROUP BY k
        ) AS sums (k, residual) USING (k)
        ORDER BY k);
END $$;

CREATE OR REPLACE FUNCTION slosh._vlad(
    points float8[], mass float8[], mean float8[], midpoints float8[], normals float8[],
    axes vector[], softness float8
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    shares float8[] := slosh._shares(mass, array_length(points, 1));
    inputs record := slosh._vlad_inputs(points, shares, mean, midpoints);
    sums vector[] := slosh._residuals(
        inputs.offsets, shares, inputs.centers, slosh._as_vectors(normals), inputs.size, softness);
    norm float8;
BEGIN
    IF axes IS NOT NULL THEN
        sums := ARRAY(SELECT slosh._times(axes, unnest(sums)));
    END IF;
    norm := (
        SELECT sqrt(1e-6 + sum(vector_norm(r) ^ 2 / (vector_norm(r) + 0.001))) FROM unnest(sums) r);
    RETURN ARRAY(
        SELECT unnest(r::real[]) / divisor
        FROM (SELECT r, norm * sqrt(vector_norm(r) + 0.001) FROM unnest(sums) r OFFSET 0)
            AS t (r, divisor));
END $$;
