-- Values of other types as points: slosh.points, and the same for the column of an attached table.
--
-- PostGIS may come later, or never, and be in any schema. So its functions are named only in text
-- that is put together when a value of one of its types is at hand.

-- What a column of this type holds: 'numbers', 'vectors', 'jsonb', 'geometry', 'geography', or NULL.
-- `base` is the type under any domains, and `home` is its schema.
CREATE OR REPLACE FUNCTION slosh._kind_of(type regtype, OUT kind text, OUT base regtype, OUT home regnamespace)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    found_type record;
BEGIN
    base := type;
    IF type = 'float8[]'::regtype THEN
        kind := 'numbers';
        RETURN;
    END IF;
    LOOP
        SELECT typname, typnamespace, typbasetype INTO found_type FROM pg_type WHERE oid = base;
        EXIT WHEN coalesce(found_type.typbasetype, 0) = 0;
        base := found_type.typbasetype;
    END LOOP;
    home := found_type.typnamespace;
    kind := CASE
        WHEN base = ANY ('{float8[],float4[],numeric[],int2[],int4[],int8[]}'::regtype[]) THEN 'numbers'
        WHEN base IN ('vector[]'::regtype, 'halfvec[]'::regtype) THEN 'vectors'
        WHEN base = 'jsonb'::regtype THEN 'jsonb'
        WHEN found_type.typname IN ('geometry', 'geography')
             AND EXISTS (SELECT FROM pg_extension WHERE extname = 'postgis' AND extnamespace = home)
            THEN found_type.typname END;
END $$;

CREATE OR REPLACE FUNCTION slosh._column_kind(
    source regclass, name text, OUT kind text, OUT base regtype, OUT home regnamespace
) LANGUAGE plpgsql STABLE AS $$
BEGIN
    SELECT * INTO kind, base, home
    FROM slosh._kind_of((SELECT atttypid FROM pg_attribute WHERE attrelid = source AND attname = name));
END $$;

-- A malformed value gives a 1-D array, and no error. So a set's own checks refuse it by its key, and
-- a row that holds one can still be mended.
CREATE OR REPLACE FUNCTION slosh._vector_points(vectors anyarray)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN array_ndims(vectors) > 1 THEN '{NaN}' ELSE ARRAY(SELECT unnest(vectors)::real[]) END;
EXCEPTION WHEN array_subscript_error OR null_value_not_allowed THEN
    RETURN '{NaN}';
END $$;

CREATE OR REPLACE FUNCTION slosh._json_points(value jsonb)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF value = 'null' THEN
        RETURN NULL;
    ELSIF (value @? 'strict $[*][*] ? (@.type() != "number")') IS NOT FALSE THEN
        RETURN '{NaN}';
    END IF;
    RETURN translate(value::text, '[]', '{}')::float8[];
EXCEPTION WHEN data_exception THEN
    RETURN '{NaN}';
END $$;

-- An expression for the points of `value`, itself an expression of the type that `type` describes. A
-- geometry keeps its Z unless `dim` is 2. As in slosh_db/formats/tables/geometry.py, its parts are joined
-- end to end, and a polygon gives its outline without the repeated corner.
CREATE OR REPLACE FUNCTION slosh._points_sql(type record, value text, dim integer)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE
        WHEN type.kind = 'vectors' THEN format('slosh._vector_points(%s::%s)', value, type.base)
        WHEN type.kind = 'jsonb' THEN format('slosh._json_points(%s)', value)
        WHEN type.kind IN ('geometry', 'geography') THEN format(
            'nullif(ARRAY(SELECT array_remove(ARRAY[%1$s.st_x(v.geom), %1$s.st_y(v.geom)%3$s], NULL) '
            'FROM %1$s.st_dump(%2$s::%1$s.geometry) part, '
            'LATERAL (SELECT %1$s.st_exteriorring(part.geom) OFFSET 0) AS outline (ring), '
            '%1$s.st_dumppoints(coalesce(ring, part.geom)) WITH ORDINALITY v '
            'WHERE %1$s.st_x(v.geom) IS NOT NULL AND v.ordinality IS DISTINCT FROM %1$s.st_npoints(ring)), ''{}'')',
            type.home, value, CASE WHEN dim IS DISTINCT FROM 2 THEN format(', %s.st_z(v.geom)', type.home) END)
        ELSE value || '::float8[]' END;
END $$;

CREATE OR REPLACE FUNCTION slosh._accepted_types()
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT 'an array of numbers, vector[], halfvec[], geometry, geography, or a jsonb list of points'
$$;

-- Why a column cannot hold a table's points, and how to get one that can.
CREATE OR REPLACE FUNCTION slosh._wrong_type(source regclass, name text, type regtype)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT format(
        'column %s must be %s, not %s. A generated column would serve: '
        'ALTER TABLE %s ADD %I %s GENERATED ALWAYS AS (%s) STORED',
        slosh._quoted(name), slosh._accepted_types(), type, source, name || '_points', new_type,
        format(expression, name))
    FROM (VALUES
        (type = ANY ('{text,varchar,json}'::regtype[]), 'jsonb', '%I::jsonb'),
        (type = ANY ('{vector,halfvec}'::regtype[]), type || '[]', 'ARRAY[%I]'),
        (type = 'point'::regtype, 'float8[]', 'ARRAY[[%1$I[0], %1$I[1]]]'),
        (type = ANY ('{path,polygon}'::regtype[]), 'geometry', '%I::geometry'),
        (true, 'float8[]', 'your_function(%I)')
    ) AS ways (applies, new_type, expression)
    WHERE applies LIMIT 1
$$;

CREATE OR REPLACE FUNCTION slosh.points(value anyelement, dim integer DEFAULT NULL)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    type record := slosh._kind_of(pg_typeof(value));
    points float8[];
BEGIN
    IF type.kind IS NULL THEN
        PERFORM slosh._refuse('slosh.points takes %s, not %s', slosh._accepted_types(), pg_typeof(value)::text);
    END IF;
    EXECUTE 'SELECT ' || slosh._points_sql(type, '$1', dim) INTO points USING value;
    IF array_ndims(points) <> 2 THEN
        PERFORM slosh._refuse('the value must be a list of points, each with as many numbers, and none NULL');
    END IF;
    RETURN points;
END $$;

COMMENT ON FUNCTION slosh.points(anyelement, integer) IS
    'The set in a vector[], halfvec[], geometry, geography or jsonb list of points, with no digit '
    'lost. An empty geometry gives NULL. A geometry keeps any Z, unless dim is 2.';
