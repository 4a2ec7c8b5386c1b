-- Searching from SQL. slosh_db/search.py takes the same decisions for Python clients.

CREATE OR REPLACE FUNCTION slosh._common(first text[], second text[])
RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF second IS NULL THEN
        RETURN first;
    END IF;
    RETURN ARRAY(SELECT unnest(second) INTERSECT SELECT unnest(first));
END $$;

-- The `k` nearest sets, or with `radius` those within it, through the index. `settled` is false
-- where a scan is the better way.
CREATE OR REPLACE FUNCTION slosh._through_index(
    index slosh.indexes, query vector, k integer, radius float8, filter jsonpath, recall float8,
    allowed text[],
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT settled boolean
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    home integer := index.collection_id;
    kmeans boolean := index.family = 'KMeans';
    tables integer := coalesce((index.settings -> 'tables')::integer, 1);
    buckets integer := coalesce(
        (index.settings -> 'buckets')::integer,
        tables << least((index.settings -> 'code_length')::integer, 8));
    longest integer := least(greatest(1000, index.size / 8), 1000000);
    budget bigint := 2000;
    reached float8 := radius;
    params record;
    hashed record;
    probed record;
    listed record;
    answer record;
    bound float8;
    wanted bigint[];
BEGIN
    settled := false;
    params := slosh._effort(
        index.efforts, CASE WHEN radius IS NULL THEN k ELSE 100 END, recall,
        filter IS NOT NULL OR allowed IS NOT NULL);
    IF params.probe_ratio IS NULL AND NOT kmeans THEN
        RETURN;
    END IF;
    hashed := slosh._sketch(index, query);

    -- The first pass widens until it has k hits. The last of them gives a radius.
    LOOP
        IF params.shortlist > longest THEN
            RETURN;
        END IF;
        probed := slosh._probes(index, hashed.sketch, hashed.functions, 4 * params.probes);
        wanted := probed.codes[:params.probes];
        EXIT WHEN radius IS NOT NULL;
        listed := slosh._shortlist(
            index.id, tables = 1, wanted, hashed.sketch, hashed.signature, params.shortlist, NULL);
        answer := slosh._rerank(home, query, slosh._common(listed.keys, allowed), filter, k, NULL);
        keys := answer.keys;
        reached := answer.distances[k];
        EXIT WHEN reached IS NOT NULL;

        IF allowed IS NOT NULL THEN
            IF cardinality(allowed) < 4 * budget THEN
                RETURN;
            END IF;
        ELSIF filter IS NOT NULL
              AND coalesce(cardinality(keys), 0) * index.size < 2 * budget * params.shortlist
        THEN
            -- The share of the short list that matched hints that few sets do.
            answer := slosh._scan(home, query, filter, k, NULL, budget);
            IF answer.seen < budget THEN
                SELECT answer.keys, answer.distances, answer.metadata, true
                INTO keys, distances, metadata, settled;
                RETURN;
            END IF;
        END IF;
        params.probes := least(3 * params.probes, buckets);
        params.shortlist := 5 * params.shortlist;
        budget := 8 * budget;
    END LOOP;

    -- The second pass takes whatever could lie within that radius, unless the first one did.
    bound := (
        sqrt(reached ^ 2 + (params.sketch_ratio ^ 2 - 1) * CASE
            WHEN params.sketch_ratio < 1 THEN least(reached, params.median_radius) ELSE reached END ^ 2)
        + 2e-5 * (hashed.norm + reached)) / hashed.scale;
    IF params.probe_ratio IS NULL THEN
        wanted := slosh._buckets_within(index.id, hashed.sketch, probed.codes[1], bound);
    ELSIF radius IS NOT NULL OR probed.costs[params.probes + 1] <= params.second_pass_ratio * reached ^ 2 THEN
        IF probed.costs[cardinality(probed.costs)] <= params.probe_ratio * reached ^ 2 THEN
            probed := slosh._probes(index, hashed.sketch, hashed.functions, buckets);
        END IF;
        wanted := probed.codes[:greatest(
            params.probes, width_bucket(params.probe_ratio * reached ^ 2, probed.costs))];
        IF NOT kmeans AND cardinality(wanted) > greatest(buckets / 2, params.probes) THEN
            RETURN;
        END IF;
    END IF;

    IF radius IS NULL THEN
        settled := wanted <@ probed.codes[:params.probes] AND coalesce(listed.edge > bound, true);
    END IF;
    IF NOT settled THEN
        listed := slosh._shortlist(
            index.id, tables = 1, wanted, hashed.sketch, hashed.signature, longest, bound);
        IF listed.edge IS NOT NULL THEN
            RETURN;
        END IF;
        answer := slosh._rerank(
            home, query, slosh._common(listed.keys, allowed) || keys, filter, k, radius);
    END IF;
    SELECT answer.keys, answer.distances, answer.metadata,
           radius IS NOT NULL OR answer.distances[k] IS NOT NULL
    INTO keys, distances, metadata, settled;
END $$;

CREATE OR REPLACE FUNCTION slosh._nearest(
    home slosh.collections, query vector, k integer, radius float8, filter jsonb, recall float8,
    allowed text[]
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE AS $$
DECLARE
    path jsonpath := slosh._filter(filter);
    index slosh.indexes;
    answer record;
BEGIN
    IF radius IS NOT NULL THEN
        radius := CASE WHEN radius < 1e-60 * home.unit THEN 0 ELSE least(radius, 1e30 * home.unit) END
            / home.unit;
    END IF;
    IF home.index_id IS NOT NULL AND (allowed IS NULL OR cardinality(allowed) > 500) THEN
        SELECT * INTO index FROM slosh.indexes i WHERE i.id = home.index_id;
        answer := slosh._through_index(index, query, k, radius, path, recall, allowed);
        IF answer.settled THEN
            RETURN QUERY SELECT
                unnest(answer.keys), unnest(answer.distances) * home.unit, unnest(answer.metadata);
            RETURN;
        END IF;
    END IF;
    RETURN QUERY
    SELECT unnest(a.keys), unnest(a.distances) * home.unit, unnest(a.metadata)
    FROM (
        SELECT * FROM slosh._scan(home.id, query, path, k, radius, NULL) WHERE allowed IS NULL
        UNION ALL
        SELECT * FROM slosh._rerank(home.id, query, allowed, path, k, radius)
        WHERE allowed IS NOT NULL
    ) a;
END $$;

-- NULL before the first write: there is nothing to find, and maybe no landmarks to embed by.
CREATE OR REPLACE FUNCTION slosh._search_vector(
    home slosh.collections, points float8[], weights float8[]
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF home.unit IS NULL THEN
        PERFORM slosh._check_embeddable(home), slosh._check_set(home, points, weights, 'the query');
        RETURN NULL;
    END IF;
    RETURN slosh._query_vector(home, points, weights);
END $$;

CREATE OR REPLACE FUNCTION slosh.search(
    collection text, points float8[], k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    home slosh.collections := slosh._collection(collection);
BEGIN
    PERFORM slosh._check_search(k, recall);
    RETURN QUERY SELECT * FROM slosh._nearest(
        home, slosh._search_vector(home, points, weights), k, NULL, filter, recall, keys);
END $$;

CREATE OR REPLACE FUNCTION slosh.search(
    collection text, embedding vector, k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    home slosh.collections := slosh._collection(collection);
    length integer := cardinality(slosh._array(home.id, 'origin'));
BEGIN
    PERFORM slosh._check_search(k, recall);
    IF embedding IS NULL OR vector_dims(embedding) <> length THEN
        PERFORM slosh._refuse(
            'the query vector has %s numbers, not %s',
            coalesce(vector_dims(embedding), 0)::text, length::text);
    ELSIF vector_norm(embedding) > 1e17 THEN
        PERFORM slosh._refuse('the query vector is too long for float32 distances');
    END IF;
    RETURN QUERY SELECT * FROM slosh._nearest(home, embedding, k, NULL, filter, recall, keys);
END $$;

CREATE OR REPLACE FUNCTION slosh._stored_vector(home slosh.collections, key text)
RETURNS vector LANGUAGE plpgsql STABLE AS $$
DECLARE
    stored vector := (
        SELECT v.embedding FROM slosh.vectors v
        WHERE v.collection_id = home.id AND v.key = _stored_vector.key);
BEGIN
    IF stored IS NULL THEN
        RAISE no_data_found USING MESSAGE = format(
            'collection %s has no set %s', slosh._quoted(home.name), slosh._quoted(key));
    END IF;
    RETURN stored;
END $$;

-- `key` cannot name both an argument and a column of the result.
CREATE OR REPLACE FUNCTION slosh.neighbors(
    collection text, of_key text, k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    home slosh.collections := slosh._collection(collection);
BEGIN
    PERFORM slosh._check_search(k, recall), slosh._check_key(of_key);
    RETURN QUERY
    SELECT * FROM slosh._nearest(
        home, slosh._stored_vector(home, of_key), k + 1, NULL, filter, recall, keys) hit
    WHERE hit.key <> of_key LIMIT k;
END $$;

CREATE OR REPLACE FUNCTION slosh.within(
    collection text, points float8[], radius float8, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 1, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 100 AS $$
DECLARE
    home slosh.collections := slosh._collection(collection);
BEGIN
    PERFORM slosh._check_search(1, recall);
    IF (radius >= 0 AND radius <= 'Infinity') IS NOT TRUE THEN
        PERFORM slosh._refuse('radius must be 0 or more');
    END IF;
    RETURN QUERY SELECT * FROM slosh._nearest(
        home, slosh._search_vector(home, points, weights), 2147483647, radius, filter, recall,
        keys);
END $$;
