-- Linear algebra in pgvector's float32. A matrix is an array of its rows.
--
-- It all rests on inner products, since pgvector has no product with a scalar, and its elementwise
-- product raises an error on underflow.

-- A number from -1 to 1 that depends only on its arguments, unlike random().
CREATE OR REPLACE FUNCTION slosh._noise(seed bigint, draw bigint)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT hashint8extended(draw, seed) / 2::float8 ^ 63
$$;

CREATE OR REPLACE FUNCTION slosh._noise_rows(count integer, width integer, seed bigint)
RETURNS vector[] LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(
        SELECT ARRAY(
            SELECT slosh._noise(seed, generate_series(i * width + 1, (i + 1) * width)))::vector
        FROM generate_series(1, count) i)
$$;

CREATE OR REPLACE FUNCTION slosh._times(matrix vector[], input vector)
RETURNS vector LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT inner_product(unnest(matrix), input));
END $$;

-- For up to 16,000 rows.
CREATE OR REPLACE FUNCTION slosh._transposed(matrix vector[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT slosh._flat((SELECT ARRAY(SELECT unnest(matrix)::real[]))[:][j:j])::vector
        FROM generate_series(1, vector_dims(matrix[1])) j);
END $$;

-- Gram-Schmidt. A row that those before it span is left out.
CREATE OR REPLACE FUNCTION slosh._orthonormal(matrix vector[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    basis vector[] := '{}';
    columns vector[];
    rest vector;
BEGIN
    FOREACH rest IN ARRAY matrix LOOP
        -- The second pass takes out the rounding errors of the first.
        FOR pass IN 1..2 LOOP
            rest := l2_normalize(rest);
            IF basis <> '{}' THEN
                rest := rest - slosh._times(columns, slosh._times(basis, rest));
            END IF;
        END LOOP;
        CONTINUE WHEN vector_norm(rest) < 0.7;
        rest := l2_normalize(rest);
        basis := basis || rest;
        columns := ARRAY(
            SELECT coalesce(c || ARRAY[x]::vector, ARRAY[x]::vector)
            FROM (SELECT unnest(columns), unnest(rest::real[])) AS t (c, x));
    END LOOP;
    RETURN basis;
END $$;

-- The leading principal axes of up to 16,000 centered rows, by subspace iteration. There are fewer
-- than `count` if the rows span fewer dimensions.
CREATE OR REPLACE FUNCTION slosh._principal_axes(matrix vector[], count integer, rounds integer)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    columns vector[] := slosh._transposed(matrix);
    axes vector[] := slosh._noise_rows(least(count, cardinality(columns)), cardinality(columns), 0);
BEGIN
    FOR round IN 1..rounds LOOP
        axes := slosh._orthonormal(ARRAY(
            SELECT slosh._times(columns, l2_normalize(slosh._times(matrix, unnest(axes))))));
    END LOOP;
    RETURN axes;
END $$;

-- For each point, the position of its nearest centroid, counted from 0.
-- With the centroids as constants of one expression, a distance costs a tenth of what a row would.
CREATE OR REPLACE FUNCTION slosh._nearest_centroids(points vector[], centroids vector[])
RETURNS integer[] LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := ceil(sqrt(cardinality(centroids)));
    groups text;
    by_group vector[];
BEGIN
    SELECT string_agg(nearest, ',' ORDER BY number) INTO groups
    FROM (
        SELECT (i - 1) / size,
               format('least(%s)', string_agg(format('vector_l2_squared_distance(p, %L)', c), ','))
        FROM unnest(centroids) WITH ORDINALITY AS t (c, i) GROUP BY 1
    ) AS t (number, nearest);

    EXECUTE format(
        'SELECT ARRAY(SELECT ARRAY[%s]::vector FROM (SELECT unnest($1)) AS points (p))', groups)
    INTO by_group USING points;

    -- Rows then find the nearest group, and the centroid in it.
    RETURN ARRAY(
        SELECT (
            SELECT i - 1
            FROM (SELECT generate_series(size * (nearest - 1) + 1, size * nearest)) AS members (i)
            ORDER BY vector_l2_squared_distance(p, centroids[i]), i LIMIT 1)
        FROM (
            SELECT p,
                   array_position(squares, (SELECT min(x) FROM (SELECT unnest(squares)) AS t (x)))
            FROM (
                SELECT unnest(points), unnest(by_group)::real[] OFFSET 0
            ) AS t (p, squares) OFFSET 0
        ) AS t (p, nearest));
END $$;

-- Lloyd's k-means, started from the first `count` distinct points. The centroids are distinct, and
-- each has points, so there may be fewer. The last round drops those that have fewer than `fewest`,
-- unless that would leave none.
CREATE OR REPLACE FUNCTION slosh._kmeans(points vector[], count integer, rounds integer, fewest integer DEFAULT 1)
RETURNS vector[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    centroids vector[] := ARRAY(
        SELECT p FROM (SELECT unnest(points), generate_subscripts(points, 1)) AS t (p, i)
        GROUP BY p ORDER BY min(i) LIMIT count);
BEGIN
    FOR round IN 1..rounds LOOP
        centroids := ARRAY(
            SELECT DISTINCT centroid
            FROM (
                SELECT avg(p), count(*), max(count(*)) OVER ()
                FROM (SELECT unnest(points), unnest(slosh._nearest_centroids(points, centroids)))
                    AS t (p, code)
                GROUP BY code
            ) AS t (centroid, size, largest)
            WHERE round < rounds OR size >= least(fewest, largest) ORDER BY 1);
    END LOOP;
    RETURN centroids;
END $$;
