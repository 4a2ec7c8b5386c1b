-- The three forms of a stored set's points: float8, or fewer bytes where no number changes.
--
-- The shortest is "packed": the dimension and the size of a number as two int2, and then the numbers,
-- all big-endian. halfvec would be quicker to read in SQL, but dropping pgvector would then take
-- the sets with it. slosh_db/storage/wire.py reads and writes the same.

-- The set with its points in their shortest form.
CREATE OR REPLACE FUNCTION slosh._compacted(INOUT stored slosh.sets)
LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    shorter real[];
BEGIN
    IF cardinality(stored.points) < {FEWEST_FOR_FLOAT16} THEN
        RETURN;
    END IF;
    shorter := stored.points;
    IF shorter::float8[] <> stored.points THEN
        RETURN;
    ELSIF 65504 >= ALL (shorter) AND -65504 <= ALL (shorter) THEN
        SELECT int2send(array_length(shorter, 2)::int2) || int2send(2::int2)
               || string_agg(substr(halfvec_send(point::halfvec), 5), '')
        INTO stored.points16 FROM unnest(slosh._rows(shorter)) point HAVING every(point::halfvec::vector = point);
    END IF;
    IF stored.points16 IS NULL AND cardinality(shorter) >= {FEWEST_FOR_FLOAT32} THEN
        stored.points32 := shorter;
    END IF;
    IF stored.points16 IS NOT NULL OR stored.points32 IS NOT NULL THEN
        stored.points := NULL;
    END IF;
EXCEPTION WHEN numeric_value_out_of_range THEN -- beyond float32
    RETURN;
END $$;

CREATE OR REPLACE FUNCTION slosh._rows(matrix real[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    numbers real[];
    rows vector[] := '{}';
BEGIN
    FOREACH numbers SLICE 1 IN ARRAY matrix LOOP
        rows := rows || numbers::vector;
    END LOOP;
    RETURN rows;
END $$;

-- The value of each float16 by its two bytes. A plan works this out once, and keeps it.
CREATE OR REPLACE FUNCTION slosh._float16_values()
RETURNS real[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    result real[] := '{}';
BEGIN
    result[0:255][0:255] := ARRAY(
        SELECT (((bits & 1023) + least(bits & 31744, 1024))::float8 * (1 << greatest((bits >> 10) & 31, 1) - 1)
                / CASE WHEN bits < 32768 THEN 16777216 ELSE -16777216 END)::real
        FROM (SELECT generate_series(0, 65535)) AS t (bits));
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION slosh._packed_dim(packed bytea)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT 256 * get_byte(substr(packed, 1, 2), 0) + get_byte(substr(packed, 1, 2), 1)
$$;

-- The numbers of a packed set, 128 to a vector, with zeros at the end. Each number takes three
-- calls. Writing those out for a whole vector is three times as quick as a row for each number.
CREATE OR REPLACE FUNCTION slosh._float16_pieces(packed bytea)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE STRICT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    padded bytea := packed || decode(repeat('00', 254), 'hex');
BEGIN
    RETURN ARRAY(
        SELECT ARRAY[{FLOAT16_LOOKUPS}]::vector
        FROM (
            SELECT substr(padded, generate_series(5, length(packed), 256), 256), slosh._float16_values() OFFSET 0
        ) AS t (bytes, halves));
END $$;

CREATE OR REPLACE FUNCTION slosh._from_float16(packed bytea)
RETURNS real[] LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    dim integer := slosh._packed_dim(packed);
    matrix real[] := '{}';
BEGIN
    matrix[1:(length(packed) - 4) / 2 / dim][1:dim] := ARRAY(SELECT unnest(slosh._float16_pieces(packed))::real[]);
    RETURN matrix;
END $$;

-- The points of a row of slosh.sets, as they were given.
CREATE OR REPLACE FUNCTION slosh._given_points(points float8[], points32 real[], points16 bytea)
RETURNS float8[] LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(points, points32, slosh._from_float16(points16))
$$;

CREATE OR REPLACE FUNCTION slosh._packed_float32(points real[])
RETURNS bytea LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN int2send(array_length(points, 2)::int2) || int2send(4::int2)
        || (SELECT string_agg(substr(vector_send(point), 5), '') FROM unnest(slosh._rows(points)) point);
END $$;

-- The same for a Python client. An array is sent number by number, which is slow for long points.
CREATE OR REPLACE FUNCTION slosh._sent_points(points float8[], points32 real[], points16 bytea, dim integer)
RETURNS bytea LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN points32 IS NULL THEN coalesce(points16, array_send(points))
        WHEN dim < 16 THEN array_send(points32) ELSE slosh._packed_float32(points32) END
$$;
