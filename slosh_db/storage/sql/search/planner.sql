-- Which steps a search takes. search/cache/planner.py takes the same decisions with a client's cache.
-- `params` is a measured setting: see slosh_db/hashing/params.py. PL/pgSQL prepares each expression
-- anew in each transaction, so the way of a plain search has as few as it can.

-- The keys in both lists. NULL stands for all.
CREATE OR REPLACE FUNCTION slosh._common(first text[], second text[])
RETURNS text[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF first IS NULL OR second IS NULL THEN
        RETURN coalesce(first, second);
    END IF;
    RETURN ARRAY(SELECT unnest(second) INTERSECT SELECT unnest(first));
END $$;

-- The `k` nearest sets, or with `radius` those within it, through the index. NULL where a scan is the
-- better way. `filter` and `path` are two forms of one filter. The search is for `more` times as
-- many sets as `params` were measured for, and gives up for a scan of fewer than `budget`.
CREATE OR REPLACE FUNCTION slosh._through_index(
    collection slosh.collections, index slosh.indexes, params jsonb, more float8, budget bigint,
    restricted boolean, query vector, k integer, radius float8, filter jsonb, path jsonpath, allowed text[]
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    hashed record := slosh._sketch(index, query);
    -- How many times the usual number of sets a pass should see.
    wider float8 := CASE WHEN budget IS NULL THEN more ELSE more * {FILTER_WIDENING} END;
    probes float8;
    size integer;
    probed record;
    listed record;
    hits slosh._hit[];
    reached float8;
    bound float8;
    wanted bigint[];
BEGIN
    -- The first pass widens until it has k hits. The last of them gives a radius.
    LOOP
        size := least(ceil((params -> 'shortlist')::float8 * wider), 2e9);
        probes := params -> 'probes';
        IF size > 1000 AND size > slosh._longest_list(index) THEN
            RETURN NULL;
        ELSIF wider > 1 THEN -- and at least enough buckets to fill the list twice
            probes := greatest(
                probes * wider ^ {PROBE_GROWTH},
                2 * size * (index.settings -> 'buckets')::float8 / greatest(index.size, 1));
        END IF;
        probed := slosh._cheapest_buckets(index, hashed.sketch, hashed.functions, ceil(
            coalesce((params -> 'groups')::float8, 1) * sqrt(probes / (params -> 'probes')::float8))::integer,
            ceil(probes)::integer);
        EXIT WHEN radius IS NOT NULL;
        IF budget IS NULL THEN
            listed := slosh._shortlist(
                index, false, probed.codes, hashed.sketch, hashed.signature, size, NULL,
                CASE WHEN probes > 8 AND wider = 1 THEN greatest(
                    1.25 * (params -> 'median_radius')::float8, sqrt(probed.base + probed.next_cost)) END);
            hits := slosh._rerank(collection, query, listed.keys, NULL, k, NULL);
        ELSE
            listed := slosh._shortlist(
                index, restricted, probed.codes, hashed.sketch, hashed.signature,
                -- A restricted role's list holds only its own sets.
                CASE WHEN path IS NULL AND allowed IS NULL THEN ceil(size * more / wider)::integer ELSE size END,
                NULL, NULL);
            hits := slosh._rerank(collection, query, slosh._common(listed.keys, allowed), path, k, NULL);
        END IF;
        EXIT WHEN cardinality(hits) = k;

        IF cardinality(allowed) < 4 * budget THEN
            RETURN NULL;
        ELSIF path IS NOT NULL AND allowed IS NULL AND NOT restricted
              AND cardinality(hits) * index.size < 2 * budget * size
        THEN
            -- The share of the short list that matched hints that few sets do.
            hits := slosh._scan(collection, query, filter, path, k, NULL, budget);
            IF hits IS NOT NULL THEN
                RETURN hits;
            END IF;
        END IF;
        wider := 5 * wider;
        budget := 8 * budget;
    END LOOP;

    -- The second pass takes whatever could lie within that radius, unless the first one did.
    reached := coalesce(radius, hits[k].distance);
    bound := slosh._sketch_bound(params, reached, hashed.norm) / hashed.scale;
    IF params -> 'probe_ratio' = 'null' THEN
        wanted := slosh._cells_within(
            index.id, 'centroids', slosh._cells_within(index.id, 'groups', '{0}', hashed.sketch, bound)::integer[],
            hashed.sketch, bound);
    ELSIF least(probed.next_cost,
                probed.next_group_cost * (params -> 'probe_ratio')::float8 / (params -> 'group_ratio')::float8)
          <= (params -> CASE WHEN radius IS NULL THEN 'second_pass_ratio' ELSE 'probe_ratio' END)::float8
             * reached * reached
    THEN
        wanted := slosh._buckets_up_to(
            index, hashed.sketch, hashed.functions, probed.base, (params -> 'probe_ratio')::float8 * reached ^ 2,
            coalesce((params -> 'group_ratio')::float8, 1) * reached ^ 2);
        IF wanted IS NULL THEN
            RETURN NULL;
        END IF;
    END IF;
    IF radius IS NOT NULL THEN
        RETURN slosh._second_pass(
            collection, index, restricted, query, hashed, wanted || probed.codes, bound, NULL, NULL, path,
            allowed, k, radius);
    ELSIF listed.cutoff <= bound THEN
        wanted := wanted || probed.codes;
    ELSIF wanted IS NULL THEN
        RETURN hits;
    ELSE -- the first pass has seen all that matters of its own buckets
        wanted := ARRAY(SELECT unnest(wanted) EXCEPT SELECT unnest(probed.codes));
    END IF;
    RETURN slosh._second_pass(
        collection, index, restricted, query, hashed, wanted, bound, listed.keys, hits, path,
        allowed, k, NULL);
END $$;

-- The best of the `hits` so far and of the sets in these buckets that were not `tested` for them.
CREATE OR REPLACE FUNCTION slosh._second_pass(
    collection slosh.collections, index slosh.indexes, restricted boolean, query vector, hashed record,
    codes bigint[], bound float8, tested text[], hits slosh._hit[], path jsonpath, allowed text[],
    k integer, radius float8
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    listed record := slosh._shortlist(
        index, restricted, codes, hashed.sketch, hashed.signature, slosh._longest_list(index), bound, NULL);
    untested text[] := slosh._common(ARRAY(SELECT unnest(listed.keys) EXCEPT SELECT unnest(tested)), allowed);
BEGIN
    IF listed.cutoff IS NOT NULL THEN
        RETURN NULL;
    ELSIF untested = '{}' THEN
        RETURN coalesce(hits, '{}');
    END IF;
    RETURN ARRAY(
        SELECT hit FROM unnest(hits || slosh._rerank(collection, query, untested, path, k, radius)) hit
        ORDER BY hit.distance, hit.key COLLATE "C" LIMIT k);
END $$;

-- A search that would measure more sets than this scans instead.
CREATE OR REPLACE FUNCTION slosh._longest_list(index slosh.indexes)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT least(greatest(1000, index.size / 8), 1000000)::integer
$$;

-- As SearchParams.sketch_bound.
CREATE OR REPLACE FUNCTION slosh._sketch_bound(params jsonb, radius float8, norm float8)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT sqrt(radius ^ 2 + ((params -> 'sketch_ratio')::float8 ^ 2 - 1) * CASE
            WHEN params -> 'sketch_ratio' < '1' THEN least(radius, (params -> 'median_radius')::float8)
            ELSE radius END ^ 2)
        + CASE WHEN params -> 'probe_ratio' = 'null' THEN {ROUNDING} ELSE {USUAL_ROUNDING} END::float8 * (norm + radius)
$$;

-- A whole search, `among` these keys or all. A NULL query finds nothing.
CREATE OR REPLACE FUNCTION slosh._nearest(
    collection slosh.collections, query vector, k integer, radius float8, filter jsonb,
    recall float8, among text[]
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    path jsonpath := CASE WHEN filter IS NOT NULL THEN slosh._filter(filter) END;
    restricted boolean := slosh._focus(collection.id) IS NOT NULL AND slosh._hides_sets(collection);
    level float8 := CASE WHEN radius IS NOT NULL OR k > 30 THEN 100 WHEN k > 3 THEN 10 ELSE 1 END;
    more float8 := CASE WHEN radius IS NULL THEN greatest(1, k / level) ELSE 1 END;
    index slosh.indexes;
    params jsonb;
    budget bigint;
    few text[];
    hits slosh._hit[];
BEGIN
    IF query IS NULL THEN
        RETURN '{}';
    END IF;
    SELECT * INTO index FROM slosh.indexes i WHERE i.id = collection.index_id;
    params := jsonb_path_query_first(
        index.calibration, 'strict $[*] ? (@.k == $k && @.recall >= $recall)',
        jsonb_build_object('k', level::integer, 'recall', recall));
    IF (restricted OR path IS NOT NULL OR among IS NOT NULL) AND params IS NOT NULL THEN
        -- Where it is cheap to learn that few sets can match, those are all measured.
        budget := greatest({SCAN_BUDGET}, floor(sqrt(2 * (params -> 'shortlist')::float8 * more * index.size)));
        IF among IS NOT NULL THEN
            few := CASE WHEN cardinality(among) < budget THEN slosh._permitted(collection, among) END;
        ELSIF restricted THEN
            few := slosh._visible_keys(collection, NULL, budget);
        ELSE
            hits := slosh._scan_by_fields(collection, query, filter, path, k, radius, budget);
        END IF;
    END IF;
    IF few IS NULL AND hits IS NULL AND (index.family = 'KMeans' OR params -> 'probe_ratio' <> 'null') THEN
        hits := slosh._through_index(
            collection, index, params, more, budget, restricted, query, k, radius, filter, path, among);
    END IF;
    IF hits IS NOT NULL THEN
        RETURN hits;
    END IF;

    few := coalesce(few, slosh._permitted(collection, among));
    RETURN CASE WHEN few IS NULL THEN slosh._scan(collection, query, filter, path, k, radius, NULL)
        ELSE slosh._rerank(collection, query, few, path, k, radius) END;
END $$;

-- A search as rows, with the radius and the distances in the points' own units.
CREATE OR REPLACE FUNCTION slosh._hits(
    collection slosh.collections, query vector, k integer, radius float8, filter jsonb,
    recall float8, keys text[]
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE sql STABLE AS $$
    SELECT hit.key, hit.distance * collection.unit, hit.metadata
    FROM unnest(slosh._nearest(
        collection, query, k,
        CASE WHEN radius IS NULL THEN NULL WHEN radius < 1e-60 * collection.unit THEN 0
            ELSE least(radius, 1e30 * collection.unit) / collection.unit END,
        filter, recall, keys)) hit
$$;
