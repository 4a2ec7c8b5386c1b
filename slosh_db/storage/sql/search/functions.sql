-- The public search functions. search/planner.sql decides their steps.

-- NULL before the first write: there is nothing to find, and maybe no landmarks to embed by.
CREATE OR REPLACE FUNCTION slosh._search_vector(
    collection slosh.collections, points float8[], weights float8[]
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF points IS NULL THEN
        RETURN NULL;
    ELSIF collection.unit IS NULL THEN
        PERFORM slosh._check_embeddable(collection), slosh._check_set(collection, points, weights, 'the query');
        RETURN NULL;
    END IF;
    RETURN slosh._query_vector(collection, points, weights);
END $$;

CREATE OR REPLACE FUNCTION slosh.search(
    collection text, points float8[], k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
BEGIN
    PERFORM slosh._check_search(k, recall);
    RETURN QUERY SELECT * FROM slosh._hits(
        target, slosh._search_vector(target, points, weights), k, NULL, filter, recall, keys);
END $$;

CREATE OR REPLACE FUNCTION slosh.search(
    collection text, embedding vector, k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    length integer;
BEGIN
    IF (k BETWEEN 1 AND {K} AND recall > 0 AND recall <= 1) IS NOT TRUE OR vector_norm(embedding) > {VECTOR_NORM} THEN
        PERFORM slosh._check_search(k, recall);
        PERFORM slosh._refuse('the query vector is too long for float32 distances');
    END IF;
    RETURN QUERY SELECT * FROM slosh._hits(target, embedding, k, NULL, filter, recall, keys);
EXCEPTION WHEN data_exception THEN
    length := cardinality(slosh._array(target.id, 'origin'));
    IF vector_dims(embedding) <> length THEN
        PERFORM slosh._refuse(
            'the query vector has %s numbers, not %s', vector_dims(embedding)::text, length::text);
    END IF;
    RAISE;
END $$;

-- NULL if the role can see no such set.
CREATE OR REPLACE FUNCTION slosh._stored_vector(collection slosh.collections, key text)
RETURNS vector LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
BEGIN
    IF slosh._permitted(collection, ARRAY[key]) = '{}' THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT v.embedding FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = key AND v.generation = collection.generation);
END $$;

-- `key` cannot name both an argument and a column of the result.
CREATE OR REPLACE FUNCTION slosh.neighbors(
    collection text, of_key text, k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    query vector;
    attached record;
BEGIN
    PERFORM slosh._check_search(k, recall);
    IF of_key IS NULL THEN
        RETURN;
    END IF;
    PERFORM slosh._check_key(of_key);
    query := slosh._stored_vector(target, of_key);
    IF query IS NULL THEN
        -- A row with NULL points has no set, and no neighbours. Any other key is a mistake.
        attached := slosh._attachment(collection);
        IF attached.source IS NULL OR NOT slosh._may_read(attached.source, attached.options) THEN
            PERFORM slosh._no_such_set(collection, of_key);
        ELSIF (slosh._row_as_set(attached.source, attached.options, of_key, '')).key IS NULL THEN
            PERFORM slosh._no_such_set(collection, of_key);
        END IF;
    END IF;
    RETURN QUERY
    SELECT * FROM slosh._hits(target, query, k + 1, NULL, filter, recall, keys) hit
    WHERE hit.key <> of_key LIMIT k;
END $$;

CREATE OR REPLACE FUNCTION slosh.within(
    collection text, points float8[], radius float8, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 1, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 100 AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
BEGIN
    PERFORM slosh._check_search(1, recall);
    IF (radius >= 0 AND radius <= 'Infinity') IS NOT TRUE THEN
        PERFORM slosh._refuse('radius must be 0 or more');
    END IF;
    RETURN QUERY SELECT * FROM slosh._hits(
        target, slosh._search_vector(target, points, weights), 2147483647, radius, filter, recall,
        keys);
END $$;

COMMENT ON FUNCTION slosh.search(text, float8[], integer, jsonb, float8, text[], float8[]) IS
    'The k sets nearest to these points that match the filter and the keys. A recall of 1 is exact.';

COMMENT ON FUNCTION slosh.search(text, vector, integer, jsonb, float8, text[]) IS
    'The k sets nearest to a vector from slosh.embed.';

COMMENT ON FUNCTION slosh.neighbors(text, text, integer, jsonb, float8, text[]) IS
    'The k sets nearest to a stored one, which is itself left out.';

COMMENT ON FUNCTION slosh.within(text, float8[], float8, jsonb, float8, text[], float8[]) IS
    'All sets at most radius away from these points, nearest first.';
