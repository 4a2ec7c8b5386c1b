-- Arithmetic on arrays that all embeddings share. A set's points are a 2-D array, counted from 1.
--
-- PostgreSQL raises an error where a product underflows, so specks are flushed to zero first.
-- A slice of a PL/pgSQL variable copies the whole array, so loops use FOREACH or unnest.

-- x / scale, or zero where that is below 1e-200.
CREATE OR REPLACE FUNCTION slosh._scaled(x float8, scale float8)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN abs(x) * 1e200 > scale THEN x / scale ELSE 0 END
$$;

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

CREATE OR REPLACE FUNCTION slosh._difference(minuend float8[], subtrahend float8[])
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(SELECT unnest(minuend) - unnest(subtrahend));
END $$;

CREATE OR REPLACE FUNCTION slosh._point(points float8[], number integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(SELECT unnest(points[number:number]));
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

CREATE OR REPLACE FUNCTION slosh._as_vectors(matrix float8[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    width integer := array_length(matrix, 2);
    numbers float8[] := '{}';
    whole vector;
    vectors vector[] := '{}';
BEGIN
    -- Cutting one long vector is several times as quick, where pgvector can hold it.
    IF cardinality(matrix) <= 16000 THEN
        numbers[1:cardinality(matrix)] := matrix;
        whole := numbers::vector;
        RETURN ARRAY(SELECT subvector(whole, generate_series(1, cardinality(matrix), width), width));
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
    center := slosh._point(points, anchor);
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

CREATE OR REPLACE FUNCTION slosh._store_array(collection_id integer, name text, numbers float8[])
RETURNS void LANGUAGE sql SET search_path FROM CURRENT AS $$
    INSERT INTO slosh.collection_arrays (collection_id, name, numbers) VALUES ($1, $2, $3)
$$;
