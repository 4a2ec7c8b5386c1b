-- The steps of a search that read the large tables. slosh.search and the Python API both
-- decide which steps to take, and both take them here. Distances are between stored vectors.

-- The keys in these buckets whose sketches are nearest. `cutoff` is the last one's sketch distance,
-- or NULL if the list holds all that lie within `bound`.
CREATE OR REPLACE FUNCTION slosh._shortlist(
    index_id integer, one_table boolean, codes bigint[], sketch vector, signature varbit,
    size integer, bound float8, usual_radius float8, OUT keys text[], OUT cutoff float8
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    -- Sorting a row costs more than measuring a short sketch. So a first try leaves out the rows
    -- that are far beyond the `usual_radius`, and it stands if it fills the list.
    guess float8 := CASE WHEN vector_dims(sketch) <= 64 THEN nullif(1.4 * usual_radius, 0) END;
    farthest float8 := coalesce(guess, bound);
BEGIN
    IF one_table AND signature IS NULL THEN
        LOOP
            SELECT array_agg(key), max(distance) INTO keys, cutoff
            FROM (
                SELECT b.key, b.sketch <-> sketch FROM slosh.buckets b
                WHERE b.index_id = index_id AND b.code = ANY (codes)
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
            WHERE b.index_id = index_id AND b.code = ANY (codes)
              AND (bound IS NULL
                   OR coalesce(b.sketch <-> sketch, b.signature <~> signature) <= bound)
            GROUP BY 1 ORDER BY 2, 1 LIMIT size
        ) AS nearest (key, distance);
    END IF;
    IF cardinality(keys) < size THEN
        cutoff := NULL;
    END IF;
END $$;

-- The best `k` of these sets that match. `seen` is only there to give it the shape of _scan.
CREATE OR REPLACE FUNCTION slosh._rerank(
    collection slosh.collections, query vector, candidates text[], filter jsonpath, k integer,
    radius float8, OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    SELECT array_agg(r.key), array_agg(r.distance), array_agg(r.metadata)
    INTO keys, distances, metadata
    FROM (
        SELECT v.key, v.embedding <-> query AS distance, v.metadata FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation
          AND (filter IS NULL OR v.metadata @? filter)
          AND (radius IS NULL OR v.embedding <-> query <= radius)
        ORDER BY 2, 1 LIMIT k
    ) r;
END $$;

-- The exact answer, from all sets that match. With `budget`, it stops at that many sets, and the
-- answer only counts if `seen` is below it.
CREATE OR REPLACE FUNCTION slosh._scan(
    collection slosh.collections, query vector, filter jsonpath, k integer, radius float8,
    budget bigint, OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE
-- The best plan depends on the collection and the filter.
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on SET enable_bitmapscan = on
AS $$
#variable_conflict use_variable
BEGIN
    IF filter IS NOT NULL AND row_security_active('slosh.vectors')
       AND slosh._session_may('SELECT', 'slosh.vectors') AND NOT slosh._has_policy(collection.name)
    THEN
        SELECT * INTO keys, distances, metadata, seen
        FROM slosh._scan_as_owner(collection.id, query, filter, k, radius, budget);
    ELSIF budget IS NULL THEN
        SELECT array_agg(r.key), array_agg(r.distance), array_agg(r.metadata), 0
        INTO keys, distances, metadata, seen
        FROM (
            SELECT v.key, v.embedding <-> query AS distance, v.metadata FROM slosh.vectors v
            WHERE v.collection_id = collection.id AND v.generation = collection.generation
              AND (filter IS NULL OR v.metadata @? filter)
              AND (radius IS NULL OR v.embedding <-> query <= radius)
            ORDER BY 2, 1 LIMIT k
        ) r;
    ELSE
        SELECT array_agg(r.key), array_agg(r.distance), array_agg(r.metadata),
               coalesce(max(r.seen), 0)
        INTO keys, distances, metadata, seen
        FROM (
            SELECT m.*, count(*) OVER () AS seen
            FROM (
                SELECT v.key, v.embedding <-> query AS distance, v.metadata FROM slosh.vectors v
                WHERE v.collection_id = collection.id AND v.generation = collection.generation
                  AND v.metadata @? filter
                LIMIT budget
            ) m
            ORDER BY 2, 1 LIMIT k
        ) r;
    END IF;
END $$;

-- Under a policy, even one that hides nothing, PostgreSQL will not use the index on metadata.
CREATE OR REPLACE FUNCTION slosh._scan_as_owner(
    collection_id integer, query vector, filter jsonpath, k integer, radius float8, budget bigint,
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF slosh._has_policy(collection.name) OR NOT slosh._session_may('SELECT', 'slosh.vectors') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table vectors';
    END IF;
    SELECT * INTO keys, distances, metadata, seen
    FROM slosh._scan(collection, query, filter, k, radius, budget);
END $$;

-- Runs one step for each of a Python client's queries, all in one snapshot. For each, `numbers`
-- holds a vector of `length` numbers and then any sketch. The reply is one JSON list for each step.
-- Or it is "changed" if the collection is no longer at `version`, or "restricted" if the role may
-- see only some sets.
CREATE OR REPLACE FUNCTION slosh._run_steps(
    collection_id integer, version bigint, tables integer, numbers real[], length integer,
    steps jsonb, keys text[], k integer, filter jsonpath, radius float8
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    stride integer := cardinality(numbers) / jsonb_array_length(steps);
    collection slosh.collections;
    step jsonb;
    query vector;
    listed record;
    answer record;
    answers json[];
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF collection.version IS DISTINCT FROM version THEN
        RETURN '"changed"';
    ELSIF steps -> 0 ? 'recall' THEN
        keys := slosh._permitted(collection, keys);
    ELSIF slosh._restricted(collection_id) THEN
        RETURN '"restricted"';
    END IF;

    FOR i IN 0..jsonb_array_length(steps) - 1 LOOP
        step := steps -> i;
        query := numbers[i * stride + 1:i * stride + length]::vector;
        IF step ? 'codes' THEN
            listed := slosh._shortlist(
                collection.index_id, tables = 1, (step ->> 'codes')::bigint[],
                CASE WHEN stride > length
                    THEN numbers[i * stride + length + 1:(i + 1) * stride]::vector END,
                (step ->> 'signature')::varbit, (step -> 'size')::integer,
                (step ->> 'bound')::float8, (step ->> 'usual')::float8);
            answer := slosh._rerank(
                collection, query, listed.keys || (step ->> 'keys')::text[], filter, k, radius);
            answers[i] := json_build_array(
                answer.keys, answer.distances, answer.metadata, NULL, listed.cutoff);
            CONTINUE;
        ELSIF step ? 'recall' THEN
            answer := slosh._nearest(
                collection, query, k, radius, filter, (step -> 'recall')::float8, keys);
        ELSE
            answer := slosh._scan(collection, query, filter, k, radius, (step ->> 'budget')::bigint);
        END IF;
        answers[i] := json_build_array(
            answer.keys, answer.distances, answer.metadata, answer.seen, NULL);
    END LOOP;
    RETURN array_to_json(answers);
END $$;
