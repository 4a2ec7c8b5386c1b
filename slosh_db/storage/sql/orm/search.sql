-- Searches whose hits are rows of a table. slosh_db/orm_shared/search.py writes the statement.

-- Big-endian float8s as an array. Any driver sends bytes quickly, and they are seldom read.
CREATE OR REPLACE FUNCTION slosh._unpacked(bytes bytea, width integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    numbers float8[] := ARRAY(
        SELECT CASE WHEN bits < 0 THEN -1 ELSE 1 END
               * ((bits & 4503599627370495) + (least(exponent, 1) << 52))::float8
               * 2::float8 ^ (greatest(exponent, 1) - 1075)
        FROM (
            SELECT ('x' || encode(substr(bytes, i, 8), 'hex'))::bit(64)::bigint
            FROM generate_series(1, length(bytes), 8) i OFFSET 0
        ) AS words (bits),
        LATERAL (SELECT (bits >> 52) & 2047) AS parts (exponent));
BEGIN
    IF width = 0 THEN
        RETURN numbers;
    END IF;
    RETURN ARRAY(SELECT numbers[i:i + width - 1] FROM generate_series(1, cardinality(numbers), width) i);
END $$;

-- `about` describes a set column: its collection as "declared", the "key" and "points" columns, its
-- "dim", and the collection to take if it is "unattached", as when the table is a view. For a column
-- of the user's own type nothing is declared, and "dim" is the query's. A geometry has an "srid".
CREATE OR REPLACE FUNCTION slosh._searched_collection(source regclass, about jsonb)
RETURNS slosh.collections LANGUAGE plpgsql STABLE AS $$
DECLARE
    collection slosh.collections := slosh._collection(CASE WHEN about ? 'declared'
        THEN coalesce(slosh._column_collection(source, about ->> 'declared'), about ->> 'unattached')
        ELSE slosh._follower_of(source, about ->> 'points', about ->> 'key') END);
BEGIN
    IF nullif((about ->> 'srid')::integer, 0) <> nullif(collection.srid, 0) THEN
        PERFORM slosh._refuse(
            'the query has SRID %s, and collection %s has SRID %s. Transform the query',
            about ->> 'srid', slosh._quoted(collection.name), collection.srid::text);
    END IF;
    RETURN collection;
END $$;

-- A geometry's Z counts only in a collection of three dimensions.
CREATE OR REPLACE FUNCTION slosh._query_points(collection slosh.collections, about jsonb, points bytea)
RETURNS float8[] LANGUAGE sql IMMUTABLE AS $$
    SELECT (slosh._unpacked(points, (about -> 'dim')::integer))[:][
        :CASE WHEN about ? 'srid' AND collection.dim = 2 THEN 2 ELSE (about -> 'dim')::integer END]
$$;

-- A set column's collection, and a query's vector: the client's, or else that of the points.
CREATE OR REPLACE FUNCTION slosh._query_by_points(
    source regclass, about jsonb, tagged text, points bytea, weights bytea,
    OUT collection slosh.collections, OUT query vector
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    collection := slosh._searched_collection(source, about);
    IF starts_with(tagged, slosh._version_tag(collection)) THEN
        query := substr(tagged, length(slosh._version_tag(collection)) + 1);
    ELSE
        query := slosh._search_vector(
            collection, slosh._query_points(collection, about, points), slosh._unpacked(weights, 0));
    END IF;
END $$;

-- The same for a query that is a part.
CREATE OR REPLACE FUNCTION slosh._query_by_part(
    source regclass, about jsonb, points bytea, weights bytea,
    OUT collection slosh.collections, OUT part float8[], OUT part_weights float8[]
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    collection := slosh._searched_collection(source, about);
    part := slosh._query_points(collection, about, points);
    part_weights := slosh._unpacked(weights, 0);
END $$;

-- The same for a query by a row. `keys` holds its key, or nothing if there is no such row.
CREATE OR REPLACE FUNCTION slosh._query_by_row(
    source regclass, about jsonb, keys text[], shown text,
    OUT collection slosh.collections, OUT query vector
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    collection := slosh._searched_collection(source, about);
    IF keys = '{}' THEN
        PERFORM slosh._no_such_set(collection.name, shown);
    END IF;
    query := slosh._stored_vector(collection, keys[1]);
END $$;

-- A table's keys as its trigger writes them, whatever the session's settings are.
CREATE OR REPLACE FUNCTION slosh._key_texts(ids anyarray)
RETURNS text[] LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
BEGIN
    RETURN ids::text[];
END $$;

CREATE OR REPLACE FUNCTION slosh._hit_arrays(
    collection slosh.collections, query vector, k integer, radius float8, recall float8,
    among text[], OUT keys text[], OUT distances float8[]
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    SELECT array_agg(hit.key), array_agg(hit.distance) INTO keys, distances
    FROM slosh._hits(collection, query, k, radius, NULL, recall, among) hit;
END $$;

-- Hits with keys of the type of a table's, so that its index finds their rows. A set whose key is not
-- the text of such a value is no row's, and is left out.
CREATE OR REPLACE FUNCTION slosh._as_rows(keys text[], measures float8[], no_keys anyarray)
RETURNS TABLE (id anyelement, distance float8, place bigint) LANGUAGE plpgsql STABLE AS $$
DECLARE
    ids no_keys%TYPE;
BEGIN
    BEGIN
        ids := keys;
    EXCEPTION WHEN data_exception OR check_violation THEN
        FOR i IN 1..cardinality(keys) LOOP
            BEGIN
                ids[i] := keys[i];
            EXCEPTION WHEN data_exception OR check_violation THEN
                ids[i] := NULL;
            END;
        END LOOP;
    END;
    RETURN QUERY
    SELECT hit.id, hit.measure, hit.place
    FROM unnest(ids, keys, measures) WITH ORDINALITY AS hit (id, key, measure, place)
    WHERE hit.id::text COLLATE "C" = hit.key;
END $$;

-- A search `among` these keys of a table, or with NULL among all sets. ROWS 1 has each row looked up,
-- even in a small table.
CREATE OR REPLACE FUNCTION slosh._row_hits(
    collection slosh.collections, query vector, k integer, radius float8, recall float8,
    among anyarray
) RETURNS TABLE (id anyelement, distance float8, place bigint)
LANGUAGE plpgsql STABLE ROWS 1 SET TimeZone = 'UTC' AS $$
DECLARE
    hits record := slosh._hit_arrays(
        collection, query, k, radius, recall, among::text[] COLLATE "default");
BEGIN
    RETURN QUERY SELECT * FROM slosh._as_rows(hits.keys COLLATE "default", hits.distances, among);
END $$;

-- The same for a part. If the hits are `scored`, their "distance" is their MaxSim.
CREATE OR REPLACE FUNCTION slosh._row_covers(
    collection slosh.collections, part float8[], weights float8[], scored boolean, k integer,
    recall float8, among anyarray
) RETURNS TABLE (id anyelement, distance float8, place bigint)
LANGUAGE plpgsql STABLE ROWS 1 SET TimeZone = 'UTC' AS $$
DECLARE
    hits record;
BEGIN
    SELECT array_agg(hit.key) AS keys, array_agg(hit.measure) AS measures INTO hits
    FROM slosh._covers(collection, part, weights, scored, k, NULL, recall, among::text[] COLLATE "default") hit;
    RETURN QUERY SELECT * FROM slosh._as_rows(hits.keys COLLATE "default", hits.measures, among);
END $$;

-- A whole search by points among all rows of a table. One call is far quicker to plan than the
-- statement that filters need. It keeps the caller's search path, which has the key's operators.
CREATE OR REPLACE FUNCTION slosh._query_whole_table(
    source regclass, about jsonb, tagged text, points bytea, weights bytea, k integer, recall float8,
    no_keys anyarray
) RETURNS TABLE (id anyelement, distance float8, place bigint) LANGUAGE plpgsql STABLE ROWS 1 AS $$
DECLARE
    search record := slosh._query_by_points(
        source, about, tagged COLLATE "default", points, weights);
    keys text := format(
        'SELECT t.%I FROM %s t WHERE t.%I IS NOT NULL', about ->> 'key', source, about ->> 'points');
    ids no_keys%TYPE;
    distances float8[];
    present bigint;
BEGIN
    SELECT array_agg(hit.id), array_agg(hit.distance) INTO ids, distances
    FROM slosh._row_hits(search.collection, search.query, k, NULL, recall, no_keys) hit;
    EXECUTE format('SELECT count(*) FROM (%s AND t.%I = ANY ($1)) hits', keys, about ->> 'key')
    INTO present USING ids;
    IF present = k THEN
        RETURN QUERY SELECT * FROM unnest(ids, distances) WITH ORDINALITY;
    ELSE
        EXECUTE format('SELECT ARRAY(%s)', keys) INTO ids;
        RETURN QUERY SELECT * FROM slosh._row_hits(search.collection, search.query, k, NULL, recall, ids);
    END IF;
END $$;
