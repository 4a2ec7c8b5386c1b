-- Checks of arguments. The words are those of the Python API.
-- Functions whose names start with an underscore are internal.

CREATE OR REPLACE FUNCTION slosh._refuse(template text, VARIADIC parts text[] DEFAULT '{}')
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = format(template, VARIADIC parts);
END $$;

CREATE OR REPLACE FUNCTION slosh._quoted(value text)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT coalesce(to_json(value)::text, 'NULL')
$$;

CREATE OR REPLACE FUNCTION slosh._collection(name text)
RETURNS slosh.collections LANGUAGE plpgsql STABLE AS $$
DECLARE
    collection slosh.collections;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.name = _collection.name;
    IF NOT FOUND THEN
        RAISE no_data_found USING MESSAGE = 'there is no collection ' || slosh._quoted(name);
    END IF;
    RETURN collection;
END $$;

CREATE OR REPLACE FUNCTION slosh._no_such_set(collection text, key text)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    RAISE no_data_found USING MESSAGE = format(
        'collection %s has no set %s', slosh._quoted(collection), slosh._quoted(key));
END $$;

CREATE OR REPLACE FUNCTION slosh._check_key(key text)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF key IS NULL THEN
        PERFORM slosh._refuse('a key must not be NULL');
    ELSIF octet_length(key) NOT BETWEEN 1 AND {KEY_BYTES} THEN
        PERFORM slosh._refuse('a key must have 1 to {KEY_BYTES} bytes, not %s', octet_length(key)::text);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_object(value jsonb, subject text)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF jsonb_typeof(value) <> 'object' THEN
        PERFORM slosh._refuse('%s must be a JSON object', subject);
    ELSIF octet_length(value::text) > {JSON_BYTES} THEN
        PERFORM slosh._refuse(
            '%s must have 1 to {JSON_BYTES} bytes, not %s', subject, octet_length(value::text)::text);
    ELSIF value @? 'strict $.**{{METADATA_DEPTH}} ? (@.type() == "object" || @.type() == "array")' THEN
        PERFORM slosh._refuse(
            '%s cannot be stored as JSON: it nests more than {METADATA_DEPTH} levels deep', subject);
    ELSIF value @? 'strict $.** ? (@.type() == "number" && @.abs() > 1e{JSON_EXPONENT})' THEN
        -- Python refuses to read so long an integer, so the set would fail every search it is in.
        PERFORM slosh._refuse('%s has a number beyond 1e{JSON_EXPONENT}', subject);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_set(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- NaN sorts above every number, and a NULL makes ALL unknown, so both fail these tests.
    problem text := CASE
        WHEN coalesce(cardinality(points), 0) = 0 THEN 'has no points'
        WHEN cardinality(points) > {NUMBERS_PER_SET}
            THEN format('has %s numbers; the limit is {NUMBERS_PER_SET}', cardinality(points))
        WHEN array_ndims(points) <> 2 THEN 'must be a 2-D array with one row for each point'
        WHEN array_length(points, 2) <> collection.dim
            THEN format('has points of dimension %s, not %s', array_length(points, 2), collection.dim)
                || CASE WHEN collection.srid IS NOT NULL AND collection.dim = 2
                    THEN '. slosh.points(geometry, 2) leaves out Z' ELSE '' END
        WHEN ({COORDINATE}::float8 >= ALL (points) AND -{COORDINATE}::float8 <= ALL (points)) IS FALSE
            THEN 'has a coordinate that is NaN, infinite or beyond {COORDINATE}'
        WHEN ({COORDINATE}::float8 >= ALL (points)) IS NULL THEN 'has points that are not all numbers'
        WHEN weights IS NULL THEN NULL
        WHEN array_ndims(weights) <> 1 OR cardinality(weights) <> array_length(points, 1)
            THEN format('needs one weight for each of its %s points', array_length(points, 1))
        WHEN (0 <= ALL (weights) AND 'Infinity'::float8 > ALL (weights)) IS FALSE
            THEN 'has a weight that is negative, NaN or infinite'
        WHEN (0 <= ALL (weights)) IS NULL THEN 'has weights that are not all numbers'
        WHEN 0 = ALL (weights) THEN 'has only weights of zero'
    END;
BEGIN
    IF problem IS NULL AND collection.normalize = 'lonlat' THEN
        IF NOT (3600 >= ALL (points) AND -3600 <= ALL (points)
                AND 90 >= ALL ((points[:][:])[:][2:2]) AND -90 <= ALL ((points[:][:])[:][2:2]))
        THEN
            problem := 'has a point that is not (longitude, latitude) in degrees, '
                'within ±3600 and ±90';
        END IF;
    ELSIF problem IS NULL AND collection.normalize = 'cosine' THEN
        IF 0 = ALL (slosh._unpadded_weights(points, weights)) THEN
            problem := 'has only rows of zeros, which are padding';
        END IF;
    ELSIF problem IS NULL AND collection.preset = 'parts' AND collection.dim > 2 AND 0 = ANY (points) THEN
        PERFORM slosh._warn_of_padding(points);
    END IF;
    IF problem IS NOT NULL THEN
        PERFORM slosh._refuse('%s %s', subject, problem);
    END IF;
END $$;

-- Once in a transaction, if there are rows of zeros among unit vectors.
CREATE OR REPLACE FUNCTION slosh._warn_of_padding(points float8[])
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF 2 >= ALL (points) AND -2 <= ALL (points) AND current_setting('slosh.warned', true) IS DISTINCT FROM 'on' THEN
        PERFORM set_config('slosh.warned', 'on', true) FROM (
            SELECT FROM (SELECT vector_norm(unnest(slosh._as_vectors(points)))) AS t (norm)
            HAVING every(norm = 0 OR norm BETWEEN 0.99 AND 1.01) AND min(norm) = 0 AND max(norm) > 0
        ) padded;
        IF FOUND THEN
            RAISE WARNING 'a set has rows of zeros among unit vectors, which the preset "parts" takes for points'
                USING HINT = 'If they are padding, use the preset "tokens".';
        END IF;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_search(k integer, recall float8)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF (k BETWEEN 1 AND {K}) IS NOT TRUE THEN
        PERFORM slosh._refuse(
            'k must be a whole number from 1 to {K}, not %s', coalesce(k::text, 'NULL'));
    ELSIF (recall > 0 AND recall <= 1) IS NOT TRUE THEN
        PERFORM slosh._refuse('recall must be above 0 and at most 1');
    END IF;
END $$;
