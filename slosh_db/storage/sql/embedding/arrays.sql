-- Arithmetic on arrays that all embeddings share. A set's points are a 2-D array, counted from 1.
--
-- PostgreSQL raises an error where a product underflows, so specks are flushed to zero first.
-- A slice of a PL/pgSQL variable copies the whole array, so loops use FOREACH or unnest.
-- On Citus the callers ask for custom plans. Arithmetic reads no table, and sets generic ones
-- again.

-- x / scale, or zero where that is below `speck`.
CREATE OR REPLACE FUNCTION slosh._scaled(x float8, scale float8, speck float8 DEFAULT 1e-200)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN abs(x) * (1 / speck) > scale THEN x / scale ELSE 0 END
$$;

-- The same numbers, in one dimension.
CREATE OR REPLACE FUNCTION slosh._flat(numbers float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    flat float8[] := '{}';
BEGIN
    flat[1:cardinality(numbers)] := numbers;
    RETURN flat;
END $$;

-- The same numbers, in rows of `width`.
CREATE OR REPLACE FUNCTION slosh._reshaped(numbers float8[], width integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    matrix float8[] := '{}';
BEGIN
    matrix[1:cardinality(numbers) / width][1:width] := numbers;
    RETURN matrix;
END $$;

-- The largest magnitude among the numbers, or 1 if all are zero.
CREATE OR REPLACE FUNCTION slosh._magnitude(numbers float8[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (SELECT coalesce(nullif(max(abs(x)), 0), 1) FROM (SELECT unnest(numbers)) AS t (x));
END $$;

CREATE OR REPLACE FUNCTION slosh._norm(numbers float8[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    unit float8 := slosh._magnitude(numbers);
BEGIN
    RETURN unit * (SELECT sqrt(sum(slosh._scaled(x, unit, 1e-20) ^ 2)) FROM unnest(numbers) x);
END $$;

CREATE OR REPLACE FUNCTION slosh._difference(minuend float8[], subtrahend float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(SELECT unnest(minuend) - unnest(subtrahend));
END $$;

-- (points - center) / scale. A NULL center is zero.
CREATE OR REPLACE FUNCTION slosh._moved_points(points float8[], center float8[], scale float8)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(points, 2);
BEGIN
    RETURN slosh._reshaped(ARRAY(
        SELECT slosh._scaled(x - coalesce(center[i % dim + 1], 0), scale)
        FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
    ), dim);
END $$;

-- `size` of the numbers at a time.
CREATE OR REPLACE FUNCTION slosh._pieces(whole vector, size integer)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(SELECT subvector(whole, generate_series(1, vector_dims(whole), size), size));
END $$;

CREATE OR REPLACE FUNCTION slosh._as_vectors(matrix float8[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    numbers float8[];
    vectors vector[] := '{}';
BEGIN
    -- For short rows, cutting one long vector is several times as quick, where pgvector can hold it.
    IF cardinality(matrix) <= {VECTOR_LENGTH} AND array_length(matrix, 2) < 64 THEN
        RETURN slosh._pieces(slosh._flat(matrix)::vector, array_length(matrix, 2));
    END IF;
    FOREACH numbers SLICE 1 IN ARRAY matrix LOOP
        vectors := vectors || numbers::vector;
    END LOOP;
    RETURN vectors;
END $$;

-- The points in pgvector's float32, each as (point - center) / scale. Most sets lose no detail as
-- they are, and their center is NULL. The others are measured from their heaviest point.
CREATE OR REPLACE FUNCTION slosh._float32_points(
    points float8[], mass float8[], OUT vectors vector[], OUT center float8[], OUT scale float8
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    size integer := array_length(points, 1);
    anchor integer := coalesce(array_position(mass, 1), size / 2 + 1);
    anchor_vector vector;
    spread float8;
BEGIN
    IF 1e9 >= ALL (points) AND -1e9 <= ALL (points) THEN
        vectors := slosh._as_vectors(points);
        anchor_vector := vectors[anchor];
        spread := (
            SELECT sum((vectors[i] <-> anchor_vector) * coalesce(mass[i], 1))
                / greatest(sum(coalesce(mass[i], 1)), 1)
            FROM generate_series(1, size, size / 16 + 1) i);
        IF spread > 1e-9 AND vector_norm(anchor_vector) < 8 * spread THEN
            scale := 1;
            RETURN;
        END IF;
    END IF;
    center := slosh._flat(points[anchor:anchor]);
    points := slosh._moved_points(points, center, 1);
    scale := slosh._magnitude(points);
    IF scale BETWEEN 1e-6 AND 1e9 THEN
        scale := 1;
    ELSE
        points := slosh._moved_points(points, NULL, scale);
    END IF;
    vectors := slosh._as_vectors(points);
END $$;

CREATE OR REPLACE FUNCTION slosh._array(collection_id integer, name text)
RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT a.numbers FROM slosh.collection_arrays a
        WHERE a.collection_id = _array.collection_id AND a.name = _array.name);
END $$;

-- A stored array as rows of float32, or NULL if there is none.
CREATE OR REPLACE FUNCTION slosh._matrix(collection_id integer, name text)
RETURNS vector[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    stored record;
BEGIN
    SELECT a.rows, CASE WHEN a.rows IS NULL THEN a.numbers END AS numbers INTO stored
    FROM slosh.collection_arrays a
    WHERE a.collection_id = _matrix.collection_id AND a.name = _matrix.name;
    RETURN CASE
        WHEN stored.numbers IS NULL THEN stored.rows ELSE slosh._as_vectors(stored.numbers) END;
END $$;

-- The large matrices are also kept in the form that each call multiplies by.
CREATE OR REPLACE FUNCTION slosh._store_array(collection_id integer, name text, numbers float8[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    as_rows vector[];
BEGIN
    IF name ~ '(^|[.])(axes|centroids)$' AND array_length(numbers, 2) <= {VECTOR_LENGTH} THEN
        as_rows := slosh._as_vectors(numbers);
    END IF;
    INSERT INTO slosh.collection_arrays (collection_id, name, numbers, rows)
    VALUES ($1, $2, $3, as_rows);
END $$;
