-- Directions to slice along, as rows. See slosh_db/embedding/directions.py.
-- Up to 3-D they are Python's. Beyond, they are as random, and the stored numbers define them.

-- Nudges 3-D directions towards a tight frame, so that a shift costs the same whichever way it
-- points.
CREATE OR REPLACE FUNCTION slosh._balanced(directions float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    count integer := array_length(directions, 1);
    scatter float8[];
    principal record;
BEGIN
    FOR round IN 1..10 LOOP
        scatter := slosh._reshaped(ARRAY(
            SELECT avg(directions[i][a] * directions[i][b])
            FROM generate_series(1, 3) a, generate_series(1, 3) b, generate_series(1, count) i
            GROUP BY a, b ORDER BY a, b), 3);
        principal := slosh._eigen(scatter, 3);
        directions := slosh._unit_rows(slosh._reshaped(ARRAY(
            SELECT sum(directions[i][a] * principal.axes[k][a] / sqrt(principal.variances[k])
                       * principal.axes[k][b])
            FROM generate_series(1, count) i, generate_series(1, 3) b,
                 generate_series(1, 3) a, generate_series(1, 3) k
            GROUP BY i, b ORDER BY i, b), 3));
    END LOOP;
    RETURN directions;
END $$;

CREATE OR REPLACE FUNCTION slosh._unit_rows(matrix float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    numbers float8[];
    result float8[];
BEGIN
    FOREACH numbers SLICE 1 IN ARRAY matrix LOOP
        result := result || ARRAY(SELECT unnest(numbers) / (SELECT slosh._norm(numbers)));
    END LOOP;
    RETURN slosh._reshaped(result, array_length(matrix, 2));
END $$;

-- Independent directions, from normal numbers by Box and Muller's method.
CREATE OR REPLACE FUNCTION slosh._random_directions(count integer, dim integer, seed bigint)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN slosh._unit_rows(slosh._reshaped(ARRAY(
        SELECT sqrt(-2 * ln(abs(slosh._noise(seed, i)))) * cos(pi() * slosh._noise(seed, -i))
        FROM generate_series(1, count * dim) i), dim));
END $$;

-- `count` rows of a random orthonormal frame: a cosine basis with random signs, mirrored at a
-- random plane. Unlike Gram-Schmidt, that takes no longer than writing the numbers down.
CREATE OR REPLACE FUNCTION slosh._random_frame(count integer, dim integer, seed bigint)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    normal float8[] := slosh._flat(slosh._random_directions(1, dim, seed));
    signs float8[] := ARRAY(
        SELECT sign(slosh._noise(-seed, generate_series(1, dim))) * sqrt(2::float8 / dim));
BEGIN
    RETURN ARRAY(
        SELECT ARRAY(SELECT unnest(wave) - 2 * along * unnest(normal))
        FROM (
            SELECT ARRAY(
                SELECT unnest(signs)
                    * cos(pi() / dim * (k - 0.5)::float8 * (generate_series(1, dim) - 0.5::float8)))
            FROM generate_series(1, count) k OFFSET 0
        ) AS waves (wave),
        LATERAL (SELECT sum(x * n) FROM (SELECT unnest(wave), unnest(normal)) AS t (x, n))
            AS t (along));
END $$;

-- Spread over half the sphere: opposite directions would give the same slice twice.
CREATE OR REPLACE FUNCTION slosh._even_directions(count integer, dim integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    directions float8[];
BEGIN
    IF dim = 1 THEN
        RETURN array_fill(1, ARRAY[count, 1]);
    ELSIF dim = 2 THEN
        RETURN ARRAY(
            SELECT ARRAY[cos(pi() * i / count), sin(pi() * i / count)]
            FROM generate_series(0, count - 1) i);
    ELSIF dim = 3 THEN
        RETURN slosh._balanced(ARRAY(
            SELECT ARRAY[
                sqrt(1 - height ^ 2) * cos(angle), sqrt(1 - height ^ 2) * sin(angle), height]
            FROM generate_series(0, count - 1) i,
                 LATERAL (SELECT (i + 0.5::float8) / count, i * pi() * (3 - sqrt(5::float8)))
                     AS t (height, angle)));
    END IF;
    FOR start IN 0..count - 1 BY dim LOOP
        directions := directions || slosh._random_frame(least(dim, count - start), dim, start + 1);
    END LOOP;
    RETURN directions;
END $$;
