-- Which steps a search takes. search/planner.py takes the same decisions for Python clients.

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
    collection slosh.collections, index slosh.indexes, query vector, k integer, radius float8,
    filter jsonpath, recall float8, allowed text[],
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT settled boolean
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    kmeans boolean := index.family = 'KMeans';
    tables integer := coalesce((index.settings -> 'tables')::integer, 1);
    buckets integer := coalesce(
        (index.settings -> 'buckets')::integer,
        tables << least((index.settings -> 'code_length')::integer, {UNCERTAIN_BITS}));
    longest integer := least(greatest(1000, index.size / 8), 1000000);
    budget bigint := {SCAN_BUDGET};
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
    params := slosh._search_params(
        index.calibration, CASE WHEN radius IS NULL THEN k ELSE 100 END, recall,
        filter IS NOT NULL OR allowed IS NOT NULL);
    IF params.exact AND NOT kmeans THEN
        RETURN;
    END IF;
    hashed := slosh._sketch(index, query);

    -- The first pass widens until it has k hits. The last of them gives a radius.
    LOOP
        IF params.shortlist > longest THEN
            RETURN;
        END IF;
        probed := slosh._probes(index, hashed.sketch, hashed.functions, 2 * params.probes + 2);
        wanted := probed.codes[:params.probes];
        EXIT WHEN radius IS NOT NULL;
        listed := slosh._shortlist(
            index.id, tables = 1, wanted, hashed.sketch, hashed.signature, params.shortlist, NULL,
            CASE WHEN filter IS NULL AND allowed IS NULL THEN params.median_radius END);
        answer := slosh._rerank(collection, query, slosh._common(listed.keys, allowed), filter, k, NULL);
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
            answer := slosh._scan(collection, query, filter, k, NULL, budget);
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
        + CASE WHEN params.exact THEN {ROUNDING} ELSE {USUAL_ROUNDING} END * (hashed.norm + reached)
    ) / hashed.scale;
    IF params.exact THEN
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
        settled := wanted <@ probed.codes[:params.probes] AND coalesce(listed.cutoff > bound, true);
    END IF;
    IF NOT settled THEN
        listed := slosh._shortlist(
            index.id, tables = 1, wanted, hashed.sketch, hashed.signature, longest, bound, NULL);
        IF listed.cutoff IS NOT NULL THEN
            RETURN;
        END IF;
        answer := slosh._rerank(
            collection, query, slosh._common(listed.keys, allowed) || keys, filter, k, radius);
    END IF;
    SELECT answer.keys, answer.distances, answer.metadata,
           radius IS NOT NULL OR answer.distances[k] IS NOT NULL
    INTO keys, distances, metadata, settled;
END $$;

-- A whole search, among the `allowed` keys or all. Its answer has the shape of slosh._scan's.
CREATE OR REPLACE FUNCTION slosh._nearest(
    collection slosh.collections, query vector, k integer, radius float8, filter jsonpath,
    recall float8, allowed text[],
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    index slosh.indexes;
    answer record;
    settled boolean := false;
BEGIN
    IF collection.index_id IS NOT NULL AND (allowed IS NULL OR cardinality(allowed) > 500) THEN
        SELECT * INTO index FROM slosh.indexes i WHERE i.id = collection.index_id;
        answer := slosh._through_index(collection, index, query, k, radius, filter, recall, allowed);
        keys := answer.keys;
        distances := answer.distances;
        metadata := answer.metadata;
        settled := answer.settled;
    END IF;
    IF settled THEN
        RETURN;
    ELSIF allowed IS NULL THEN
        SELECT * INTO keys, distances, metadata
        FROM slosh._scan(collection, query, filter, k, radius, NULL);
    ELSE
        SELECT * INTO keys, distances, metadata
        FROM slosh._rerank(collection, query, allowed, filter, k, radius);
    END IF;
END $$;

-- A search as rows, with distances in the points' own units. A NULL query finds nothing.
CREATE OR REPLACE FUNCTION slosh._hits(
    collection slosh.collections, query vector, k integer, radius float8, filter jsonb,
    recall float8, keys text[]
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE AS $$
DECLARE
    path jsonpath := CASE WHEN filter IS NOT NULL THEN slosh._filter(filter) END;
    unit float8 := collection.unit;
    answer record;
BEGIN
    IF query IS NULL THEN
        RETURN;
    ELSIF radius IS NOT NULL THEN
        radius := CASE WHEN radius < 1e-60 * unit THEN 0 ELSE least(radius, 1e30 * unit) END / unit;
    END IF;
    answer := slosh._nearest(
        collection, query, k, radius, path, recall, slosh._permitted(collection, keys));
    RETURN QUERY SELECT unnest(answer.keys), unnest(answer.distances) * unit, unnest(answer.metadata);
END $$;
