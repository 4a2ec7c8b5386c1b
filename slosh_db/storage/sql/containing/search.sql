-- The sets that best cover a part. slosh_db/search/containing.py takes the same steps.

-- The root of the weighted mean of the squared distances from `part` to the nearest of `points`.
CREATE OR REPLACE FUNCTION slosh._one_way(part vector[], shares float8[], points vector[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (
        SELECT sqrt(sum(share * (
            SELECT min(vector_l2_squared_distance(source, target))
            FROM (SELECT unnest(points)) AS t (target))))
        FROM (SELECT unnest(part), unnest(shares)) AS t (source, share));
END $$;

-- As slosh._one_way, for any coordinates. They are measured from the part's heaviest point, in a
-- unit that fits both the part and the set's nearest point, so float32 keeps their detail.
CREATE OR REPLACE FUNCTION slosh._one_way_scaled(part float8[], shares float8[], points float8[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(part, 2);
    anchor integer := array_position(shares, slosh._magnitude(shares));
    center float8[] := slosh._flat(part[anchor:anchor]);
    scale float8 := greatest(
        1e-200,
        (SELECT max(abs(x - center[i % dim + 1]))
         FROM (SELECT unnest(part), generate_series(0, cardinality(part) - 1)) AS t (x, i)),
        (SELECT max(abs(x - center[i % dim + 1]))
         FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
         GROUP BY i / dim ORDER BY 1 LIMIT 1));
BEGIN
    RETURN scale * slosh._one_way(
        slosh._clipped_vectors(part, center, scale), shares,
        slosh._clipped_vectors(points, center, scale));
END $$;

-- The part in float32, and the least distance that keeps its digits there, or NULL if none does.
CREATE OR REPLACE FUNCTION slosh._float32_part(
    part float8[], OUT vectors vector[], OUT trusted float8
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size float8;
    extent float8;
BEGIN
    IF 1e9 >= ALL (part) AND -1e9 <= ALL (part) THEN
        vectors := slosh._as_vectors(part);
        SELECT max(vector_norm(v)), max(v <-> vectors[1]) INTO size, extent FROM unnest(vectors) v;
        trusted := CASE WHEN size <= 1e-9 THEN NULL WHEN size < 4 * extent THEN 0 ELSE size / 4 END;
    END IF;
END $$;

-- The distance of a stored set. Most need no more than a cast, which is many times as quick.
CREATE OR REPLACE FUNCTION slosh._part_distance(
    part float8[], shares float8[], vectors vector[], trusted float8, points float8[]
) RETURNS float8 LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    distance float8;
BEGIN
    IF trusted IS NOT NULL THEN
        BEGIN
            distance := slosh._one_way(vectors, shares, slosh._as_vectors(points));
        EXCEPTION WHEN data_exception THEN -- float32 cannot hold a coordinate
            NULL;
        END;
    END IF;
    RETURN CASE WHEN distance BETWEEN trusted AND 1e15
        THEN distance ELSE slosh._one_way_scaled(part, shares, points) END;
END $$;

-- `part` is on the globe already, if the collection is. See slosh._part_ranking for the rest.
CREATE OR REPLACE FUNCTION slosh._best_covers(
    collection slosh.collections, part float8[], shares float8[], summary record, listed text[],
    filter jsonpath, allowed text[], k integer, recall float8,
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    mode text := CASE collection.normalize WHEN 'lonlat' THEN 'lonlat' END;
    hits integer := greatest(k, {FEWEST_PART_HITS});
    lookahead float8 := slosh._lookahead(recall);
    ranking record := slosh._part_ranking(
        collection, summary, listed, filter, allowed, hits, recall);
    exact boolean := ranking.bounds IS NOT NULL;
    queue text[] := ranking.keys;
    in_float32 record := slosh._float32_part(part);
    wanted integer := ceil(lookahead * (hits + 2));
    error float8 := slosh._quantization_error(summary) * (slosh._array(collection.id, 'spread'))[1];
    done integer := 0;
    batch text[];
    stored record;
    points float8[];
    ranks integer[];
BEGIN
    WHILE wanted > done LOOP
        IF wanted > cardinality(queue) AND NOT ranking.whole THEN
            ranking := slosh._part_ranking(
                collection, summary, listed, filter, allowed, ceil(wanted / lookahead)::integer, recall);
            queue := queue[:done] || ARRAY(
                SELECT key FROM unnest(ranking.keys) WITH ORDINALITY AS t (key, rank)
                WHERE NOT EXISTS (SELECT FROM unnest(queue[:done]) seen WHERE seen = key)
                ORDER BY rank);
        END IF;
        batch := queue[done + 1:wanted];
        EXIT WHEN batch = '{}';
        FOR stored IN
            SELECT s.key, coalesce(s.points, s.points32) AS points, s.weights, s.metadata
            FROM slosh.sets s
            WHERE s.collection_id = collection.id AND s.key = ANY (batch)
        LOOP
            points := CASE WHEN stored.weights IS NULL AND mode IS NULL THEN stored.points
                ELSE (slosh._prepared(stored.points, stored.weights, mode)).points END;
            distances := distances
                || slosh._part_distance(part, shares,
                    in_float32.vectors, in_float32.trusted, points);
            keys := keys || stored.key;
            metadata := metadata || stored.metadata;
            ranks := ranks
                || CASE WHEN exact THEN 0 ELSE done + array_position(batch, stored.key) END;
        END LOOP;
        done := done + cardinality(batch);
        SELECT array_agg(key), array_agg(distance), array_agg(fields), array_agg(rank)
        INTO keys, distances, metadata, ranks
        FROM (
            SELECT *
            FROM unnest(keys, distances, metadata, ranks) AS t (key, distance, fields, rank)
            ORDER BY distance, rank, key COLLATE "C" LIMIT hits
        ) best;
        wanted := CASE
            WHEN distances[CASE WHEN exact THEN k ELSE hits END] IS NULL THEN done + hits
            WHEN exact
                THEN least(width_bucket(distances[k], ranking.bounds), done + least(done, 4096))
            -- The nearer the error comes to the last hit's distance, the less the order says.
            ELSE ceil((SELECT max(rank) FROM unnest(ranks) rank) * (lookahead + 10 * (lookahead - 1)
                * greatest(1e-9, error / greatest(distances[hits], 1.4 * error)) ^ 4))
        END;
    END LOOP;
    SELECT array_agg(key), array_agg(distance), array_agg(fields) INTO keys, distances, metadata
    FROM (
        SELECT * FROM unnest(keys, distances, metadata) AS t (key, distance, fields)
        ORDER BY distance, key COLLATE "C" LIMIT k
    ) best;
END $$;

CREATE OR REPLACE FUNCTION slosh.containing(
    collection text, points float8[], k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    path jsonpath := slosh._filter(filter);
    part record;
    shares float8[];
    summary record;
    answer record;
BEGIN
    PERFORM slosh._check_search(k, recall);
    IF points IS NULL THEN
        RETURN;
    END IF;
    PERFORM slosh._check_set(target, points, weights, 'the query');
    part := slosh._prepared(points, weights, CASE target.normalize WHEN 'lonlat' THEN 'lonlat' END);
    shares := slosh._shares(part.mass, array_length(part.points, 1));
    IF slosh._knows_parts(target) THEN
        summary := slosh._part_summary(target.id, part.points, shares);
    ELSE
        summary := slosh._given_summary(NULL, NULL, NULL, NULL);
    END IF;
    answer := slosh._best_covers(
        target, part.points, shares, summary, NULL, path, slosh._permitted(target, keys), k, recall);
    RETURN QUERY SELECT unnest(answer.keys), unnest(answer.distances), unnest(answer.metadata);
END $$;

COMMENT ON FUNCTION slosh.containing(text, float8[], integer, jsonb, float8, text[], float8[]) IS
    'The k sets that best cover a part. The distance is the root of the weighted mean, over the '
    'part''s points, of the squared distance to the set''s nearest point. A recall of 1 is exact.';

-- See core/integer_keys.sql.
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

-- A record in the shape of slosh._part_summary's.
CREATE OR REPLACE FUNCTION slosh._given_summary(
    INOUT embedding vector, INOUT codes integer[], INOUT shares float8[], INOUT gaps float8[]
) LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
END $$;

-- For a Python client, which has summarised the part. The reply is a JSON list: a snapshot at which
-- the client's cache is still whole, and then the hits, or without `part` the ranking. Or it is a
-- JSON string that says what is out of date, as in search/cache.sql.
CREATE OR REPLACE FUNCTION slosh._serve_part(
    collection_id integer, version bigint, epoch text, snapshot pg_snapshot, listed text[],
    embedding vector, codes integer[], group_shares float8[], gaps float8[],
    filter jsonpath, keys text[], recall float8, k integer, part float8[], shares float8[]
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    now text := pg_current_snapshot();
    summary record := slosh._given_summary(embedding, codes, group_shares, gaps);
    collection slosh.collections;
    answer record;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF collection.version IS DISTINCT FROM version THEN
        RETURN '"changed"';
    ELSIF snapshot IS NOT NULL THEN
        IF epoch IS DISTINCT FROM slosh._epoch() THEN
            RETURN '"changed"';
        ELSIF now <> snapshot::text
              AND EXISTS (SELECT FROM slosh._written_since(collection.index_id, snapshot))
        THEN
            RETURN '"written"';
        END IF;
    END IF;
    keys := slosh._permitted(collection, keys);
    IF part IS NULL THEN
        answer := slosh._part_ranking(collection, summary, listed, filter, keys, k, recall);
        RETURN json_build_array(now, answer.keys, answer.bounds, answer.whole);
    END IF;
    answer := slosh._best_covers(collection, part, shares, summary, listed, filter, keys, k, recall);
    RETURN json_build_array(now, answer.keys, answer.distances, answer.metadata);
END $$;
