-- Learning an embedding again from the stored sets, as slosh_db/maintain/index/refit.py does.
-- All happens in the transaction of slosh.reindex, so others use the old arrays until the switch.

-- Learns the arrays of the embedding with these `settings`, inner ones first, and stores them.
-- Returns whether there was anything to learn from the sets with these keys.
CREATE OR REPLACE FUNCTION slosh._learn(
    collection slosh.collections, settings jsonb, prefix text, keys text[]
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    fewest integer := 16 * (settings -> 'centroids')::integer;
    landmarks integer := CASE settings ->> 'kind' WHEN 'Coverage' THEN settings -> 'landmarks' END;
    wanted integer := CASE WHEN landmarks IS NULL
        THEN greatest(least(4000000 / (settings -> 'dim')::integer, 16384), fewest)
        ELSE least(16 * landmarks, 8000000 / (settings -> 'dim')::integer) END;
    changed boolean := false;
    sample float8[];
    learned record;
    full_name text;
BEGIN
    IF settings ->> 'kind' = 'Whitening' THEN
        changed := slosh._learn(collection, settings -> 'inner', prefix || 'inner.', keys);
        sample := ARRAY(
            SELECT slosh._embedded(
                collection, settings -> 'inner', prefix || 'inner.', points, mass)
            FROM slosh._prepared_sets(collection, keys));
    ELSIF settings ->> 'kind' IN ('VLAD', 'Coverage') THEN
        sample := ARRAY(
            SELECT point
            FROM slosh._prepared_sets(collection, keys) s,
                 slosh._some_points(s.points, s.mass, greatest(wanted / cardinality(keys), 1)) point
            ORDER BY slosh._noise(0, row_number() OVER ()));
    END IF;

    FOR learned IN
        SELECT * FROM slosh._learn_whitening(sample, (settings -> 'axes')::integer)
        WHERE settings ->> 'kind' = 'Whitening'
        UNION ALL
        SELECT * FROM slosh._learn_vlad(
            sample, (settings -> 'centroids')::integer, (settings -> 'axes')::integer)
        WHERE array_length(sample, 1) >= fewest
        UNION ALL
        SELECT * FROM slosh._learn_coverage(sample, landmarks) WHERE landmarks IS NOT NULL
    LOOP
        full_name := prefix || learned.name;
        DELETE FROM slosh.collection_arrays a WHERE a.collection_id = owner AND a.name = full_name;
        PERFORM slosh._store_array(owner, full_name, learned.numbers);
        changed := true;
    END LOOP;
    RETURN changed;
END $$;

-- Writes the vectors of these sets, or with NULL of all, in the generation of `collection`.
CREATE OR REPLACE FUNCTION slosh._embed_sets(collection slosh.collections, wanted text[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    next_generation integer := collection.generation;
    batch text[];
    stored record;
    keys text[];
    metadata jsonb[];
    embeddings vector[];
BEGIN
    DELETE FROM slosh.vectors v
    WHERE v.collection_id = owner AND v.key = ANY (wanted) AND v.generation = next_generation;
    IF wanted IS NULL THEN
        wanted := ARRAY(SELECT s.key FROM slosh.sets s WHERE s.collection_id = owner);
    END IF;
    FOR batch IN
        SELECT array_agg(key) FROM unnest(wanted) WITH ORDINALITY AS t (key, i) GROUP BY i / 256
    LOOP
        SELECT '{}', '{}', '{}' INTO keys, metadata, embeddings;
        FOR stored IN
            SELECT * FROM slosh.sets s WHERE s.collection_id = owner AND s.key = ANY (batch)
        LOOP
            keys := keys || stored.key;
            metadata := metadata || stored.metadata;
            embeddings := embeddings || slosh._query_vector(
                collection, slosh._given_points(stored.points, stored.points32, stored.points16), stored.weights);
        END LOOP;
        INSERT INTO slosh.vectors (collection_id, key, generation, metadata, embedding)
        SELECT owner, t.key, next_generation, t.fields, t.embedding
        FROM unnest(keys, metadata, embeddings) AS t (key, fields, embedding);
    END LOOP;
END $$;

-- Learns from the collection's `count` sets, and writes their vectors as the next generation.
-- Returns the collection as the switch is to leave it.
CREATE OR REPLACE FUNCTION slosh._refit(INOUT collection slosh.collections, count bigint)
LANGUAGE plpgsql AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    keys text[] := ARRAY(
        SELECT s.key FROM slosh.sets s WHERE s.collection_id = owner
        ORDER BY hashtextextended(s.key, 2) LIMIT 2048);
    length integer;
BEGIN
    collection.fitted_on := count;
    collection.fitted_at := now();
    IF keys = '{}' OR NOT slosh._learn(collection, collection.embedding, '', keys) THEN
        RETURN;
    END IF;

    -- What has learned gives vectors of length 1 around zero, so they are stored as they are.
    length := cardinality(slosh._embedding(
        collection, array_fill(1, ARRAY[1, collection.dim]), NULL, 'a point'));
    DELETE FROM slosh.collection_arrays a WHERE a.collection_id = owner AND a.name = 'origin';
    PERFORM slosh._store_array(owner, 'origin', array_fill(0, ARRAY[length]));
    collection.unit := 1;

    -- A refit in Python may have been killed between its two commits.
    DELETE FROM slosh.vectors v WHERE v.collection_id = owner AND v.generation > live;
    collection.generation := live + 1;
    PERFORM slosh._embed_sets(collection, NULL);
END $$;
