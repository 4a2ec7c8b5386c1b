-- The steps of a search that read the large tables. Distances are between stored vectors.

-- The keys in these buckets whose sketches are nearest, of those that the role may see. `cutoff` is
-- the last one's sketch distance, or NULL if the list holds all that lie within `bound`.
CREATE OR REPLACE FUNCTION slosh._shortlist(
    index slosh.indexes, restricted boolean, codes bigint[], sketch vector, signature varbit,
    size integer, bound float8, guess float8, OUT keys text[], OUT cutoff float8
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    -- Sorting a row costs more than measuring its sketch. So a first try leaves out the rows
    -- beyond the `guess`, and it stands if it fills the list.
    farthest float8 := coalesce(guess, bound);
BEGIN
    IF restricted THEN
        PERFORM set_config('slosh.focus_codes', codes::text, true);
        -- A set may be in each hash table.
        size := least(size * coalesce((index.settings -> 'tables')::bigint, 1), 2e9);
        SELECT coalesce(array_agg(DISTINCT key), '{}'), CASE WHEN count(*) = size THEN max(distance) END
        INTO keys, cutoff
        FROM (
            SELECT b.key, coalesce(b.sketch <-> sketch, b.signature <~> signature) FROM slosh._visible_bucket_rows b
            WHERE bound IS NULL OR coalesce(b.sketch <-> sketch, b.signature <~> signature) <= bound
            ORDER BY 2, 1 LIMIT size
        ) AS nearest (key, distance);
        PERFORM slosh._focus(index.collection_id, keys); -- for the rerank
        RETURN;
    ELSIF index.family = 'KMeans' THEN
        LOOP
            SELECT array_agg(key), max(distance) INTO keys, cutoff
            FROM (
                SELECT b.key, b.sketch <-> sketch FROM slosh.buckets b
                WHERE b.index_id = index.id AND b.code = ANY (codes)
                  AND (farthest IS NULL OR b.sketch <-> sketch <= farthest)
                ORDER BY 2, 1 LIMIT size
            ) AS nearest (key, distance);
            EXIT WHEN guess IS NULL OR cardinality(keys) = size;
            guess := NULL;
            farthest := bound;
        END LOOP;
    ELSE
        SELECT array_agg(key), max(distance) INTO keys, cutoff
        FROM (
            SELECT b.key, min(coalesce(b.sketch <-> sketch, b.signature <~> signature))
            FROM slosh.buckets b
            WHERE b.index_id = index.id AND b.code = ANY (codes)
              AND (bound IS NULL
                   OR coalesce(b.sketch <-> sketch, b.signature <~> signature) <= bound)
            GROUP BY 1 ORDER BY 2, 1 LIMIT size
        ) AS nearest (key, distance);
    END IF;
    IF (cardinality(keys) = size) IS NOT TRUE THEN
        keys := coalesce(keys, '{}');
        cutoff := NULL;
    END IF;
END $$;

-- The best `k` of these sets that match.
CREATE OR REPLACE FUNCTION slosh._rerank(
    collection slosh.collections, query vector, candidates text[], path jsonpath, k integer, radius float8
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT (hit.*)::slosh._hit
        FROM (
            SELECT v.key, v.embedding <-> query, v.metadata FROM slosh.vectors v
            WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
              AND v.generation = collection.generation
              AND (path IS NULL OR v.metadata @? path) AND (radius IS NULL OR v.embedding <-> query <= radius)
            ORDER BY 2, 1 LIMIT k
        ) hit);
END $$;

-- The exact answer, or NULL unless the indexed fields show that fewer than `budget` sets can match.
CREATE OR REPLACE FUNCTION slosh._scan_by_fields(
    collection slosh.collections, query vector, filter jsonb, path jsonpath, k integer, radius float8,
    budget bigint
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    few text[] := slosh._keys_by_fields(collection, filter, budget);
    hits slosh._hit[];
BEGIN
    IF few IS NULL THEN
        RETURN NULL;
    ELSIF slosh._fields_serve(collection, filter) AND cardinality(few) > 4 * k::bigint THEN
        -- Nearly all of these match, so it is quicker to test only the nearest.
        hits := ARRAY(
            SELECT hit FROM unnest(slosh._rerank(collection, query, few, NULL, 3 * k, radius)) hit
            WHERE hit.metadata @? path LIMIT k);
    END IF;
    RETURN CASE WHEN cardinality(hits) = k THEN hits ELSE slosh._rerank(collection, query, few, path, k, radius) END;
END $$;

-- The exact answer, from all sets that match, for an unrestricted role. With `budget`, it is NULL if
-- that many match.
CREATE OR REPLACE FUNCTION slosh._scan(
    collection slosh.collections, query vector, filter jsonb, path jsonpath, k integer, radius float8,
    budget bigint
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    hits slosh._hit[] := slosh._scan_by_fields(
        collection, query, filter, path, k, radius, coalesce(budget, slosh._lookup_budget(collection)));
BEGIN
    IF hits IS NOT NULL OR budget IS NOT NULL AND slosh._fields_serve(collection, filter) THEN
        RETURN hits;
    ELSIF path IS NOT NULL AND row_security_active('slosh.vectors')
          AND slosh._session_may('SELECT', 'slosh.vectors') AND NOT slosh._has_policy(collection)
    THEN
        RETURN slosh._scan_as_owner(collection.id, query, path, k, radius, budget);
    END IF;
    RETURN slosh._scan_vectors(collection, query, path, k, radius, budget);
END $$;

CREATE OR REPLACE FUNCTION slosh._scan_vectors(
    collection slosh.collections, query vector, path jsonpath, k integer, radius float8, budget bigint
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE
-- The best plan depends on the collection and the filter.
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on SET enable_bitmapscan = on
AS $$
DECLARE
    owner integer := collection.id;
    live integer := collection.generation;
    hits slosh._hit[];
BEGIN
    IF budget IS NULL THEN
        RETURN ARRAY(
            SELECT (hit.*)::slosh._hit
            FROM (
                SELECT v.key, v.embedding <-> query, v.metadata FROM slosh.vectors v
                WHERE v.collection_id = owner AND v.generation = live
                  AND (path IS NULL OR v.metadata @? path) AND (radius IS NULL OR v.embedding <-> query <= radius)
                ORDER BY 2, 1 LIMIT k
            ) hit);
    END IF;
    hits := ARRAY(
        SELECT (hit.*)::slosh._hit
        FROM (
            SELECT v.key, v.embedding <-> query, v.metadata FROM slosh.vectors v
            WHERE v.collection_id = owner AND v.generation = live AND v.metadata @? path LIMIT budget
        ) hit);
    RETURN CASE WHEN cardinality(hits) < budget THEN ARRAY(
        SELECT hit FROM unnest(hits) hit ORDER BY hit.distance, hit.key COLLATE "C" LIMIT k) END;
END $$;

-- Under a policy, even one that hides nothing, PostgreSQL will not use the index on metadata.
CREATE OR REPLACE FUNCTION slosh._scan_as_owner(
    collection_id integer, query vector, path jsonpath, k integer, radius float8, budget bigint
) RETURNS slosh._hit[] LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._collection_by_id(collection_id);
BEGIN
    IF slosh._has_policy(collection) OR NOT slosh._session_may('SELECT', 'slosh.vectors') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table vectors';
    END IF;
    RETURN slosh._scan_vectors(collection, query, path, k, radius, budget);
END $$;

-- Takes a `step` for each of a Python client's queries, which have `length` numbers each, all in one
-- snapshot. The step is a whole 'search', a 'scan', or a scan 'by fields' alone. The reply is a JSON
-- list with each one's hits, which are null if a scan met its `budget`. Or it is "changed" if the
-- collection is no longer as the client knows it.
CREATE OR REPLACE FUNCTION slosh._serve(
    collection_id integer, version bigint, step text, numbers real[], length integer, keys text[],
    filter jsonb, recall float8, budget bigint, k integer, path jsonpath, radius float8
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
    query vector;
    answers json[];
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF collection.version IS DISTINCT FROM version OR step <> 'search' AND slosh._restricted(collection_id) THEN
        RETURN '"changed"';
    END IF;
    FOR i IN 0..cardinality(numbers) / length - 1 LOOP
        query := numbers[i * length + 1:(i + 1) * length]::vector;
        answers[i] := array_to_json(CASE
            WHEN step = 'search' THEN slosh._nearest(collection, query, k, radius, filter, recall, keys)
            WHEN step = 'scan' THEN slosh._scan(collection, query, filter, path, k, radius, budget)
            ELSE slosh._scan_by_fields(collection, query, filter, path, k, radius, budget) END);
    END LOOP;
    RETURN array_to_json(answers);
END $$;
