-- Integer keys work wherever text keys do.
--
-- An argument without a type, such as '{a,b}', would fit text[] and bigint[] alike. PostgreSQL
-- prefers text to a domain over it, so the type of `collection` settles such a call for text[].

CREATE OR REPLACE FUNCTION slosh.put(
    collection text, key bigint, points float8[], metadata jsonb DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM slosh.put(collection, key::text, points, metadata, weights);
END $$;

COMMENT ON FUNCTION slosh.put(text, bigint, float8[], jsonb, float8[])
IS 'Stores a set under an integer key.';

CREATE OR REPLACE FUNCTION slosh.update_metadata(
    collection text, key bigint, metadata jsonb
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM slosh.update_metadata(collection, key::text, metadata);
END $$;

COMMENT ON FUNCTION slosh.update_metadata(text, bigint, jsonb)
IS 'Merges metadata into the set with an integer key.';

CREATE OR REPLACE FUNCTION slosh.remove(
    collection text, key bigint
) RETURNS bigint LANGUAGE sql AS $$
    SELECT slosh.remove(collection, key::text)
$$;

COMMENT ON FUNCTION slosh.remove(text, bigint)
IS 'Removes the set with an integer key.';

CREATE OR REPLACE FUNCTION slosh.remove(
    collection slosh.collection_name, keys bigint[]
) RETURNS bigint LANGUAGE sql AS $$
    SELECT slosh.remove(collection::text, keys::text[])
$$;

COMMENT ON FUNCTION slosh.remove(slosh.collection_name, bigint[])
IS 'Removes the sets with these integer keys.';

CREATE OR REPLACE FUNCTION slosh.search(
    collection slosh.collection_name, points float8[], k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 10 AS $$
    SELECT * FROM slosh.search(collection::text, points, k, filter, recall, keys::text[], weights)
$$;

COMMENT ON FUNCTION slosh.search(slosh.collection_name, float8[], integer, jsonb, float8, bigint[], float8[])
IS 'The nearest sets, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.search(
    collection slosh.collection_name, embedding vector, k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 10 AS $$
    SELECT * FROM slosh.search(collection::text, embedding, k, filter, recall, keys::text[])
$$;

COMMENT ON FUNCTION slosh.search(slosh.collection_name, vector, integer, jsonb, float8, bigint[])
IS 'The sets nearest to a vector, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.within(
    collection slosh.collection_name, points float8[], radius float8, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 1, keys bigint[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 100 AS $$
    SELECT * FROM slosh.within(
        collection::text, points, radius, filter, recall, keys::text[], weights)
$$;

COMMENT ON FUNCTION slosh.within(slosh.collection_name, float8[], float8, jsonb, float8, bigint[], float8[])
IS 'The sets within a radius, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.neighbors(
    collection text, of_key bigint, k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 10 AS $$
    SELECT * FROM slosh.neighbors(collection::text, of_key::text, k, filter, recall, keys::text[])
$$;

COMMENT ON FUNCTION slosh.neighbors(text, bigint, integer, jsonb, float8, text[])
IS 'The neighbours of the set with an integer key.';

CREATE OR REPLACE FUNCTION slosh.neighbors(
    collection slosh.collection_name, of_key bigint, k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 10 AS $$
    SELECT * FROM slosh.neighbors(collection::text, of_key::text, k, filter, recall, keys::text[])
$$;

COMMENT ON FUNCTION slosh.neighbors(slosh.collection_name, bigint, integer, jsonb, float8, bigint[])
IS 'The neighbours of the set with an integer key, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.neighbors(
    collection slosh.collection_name, of_key text, k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE ROWS 10 AS $$
    SELECT * FROM slosh.neighbors(collection::text, of_key::text, k, filter, recall, keys::text[])
$$;

COMMENT ON FUNCTION slosh.neighbors(slosh.collection_name, text, integer, jsonb, float8, bigint[])
IS 'The neighbours of a set, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.containing(
    collection slosh.collection_name, points float8[], k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM slosh.containing(
        collection::text, points, k, filter, recall, keys::text[], weights);
END $$;

COMMENT ON FUNCTION slosh.containing(
    slosh.collection_name, float8[], integer, jsonb, float8, bigint[], float8[]
) IS 'The sets that best cover a part, among integer keys.';

CREATE OR REPLACE FUNCTION slosh.maxsim(
    collection slosh.collection_name, points float8[], k integer DEFAULT 10,
    filter jsonb DEFAULT NULL, recall float8 DEFAULT 0.99, keys bigint[] DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, score float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM slosh.maxsim(
        collection::text, points, k, filter, recall, keys::text[], weights);
END $$;

COMMENT ON FUNCTION slosh.maxsim(
    slosh.collection_name, float8[], integer, jsonb, float8, bigint[], float8[]
) IS 'The sets with the highest MaxSim, among integer keys.';
