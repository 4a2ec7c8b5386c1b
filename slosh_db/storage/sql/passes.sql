-- The steps of a search that read the large tables. slosh.search and the Python API both
-- decide which steps to take, and both take them here. Distances are between stored vectors.

-- The keys in these buckets whose sketches are nearest. `edge` is the last one's sketch distance,
-- or NULL if the list holds all that lie within `bound`.
CREATE OR REPLACE FUNCTION slosh._shortlist(
    index_id integer, one_table boolean, codes bigint[], sketch vector, signature varbit,
    size integer, bound float8, OUT keys text[], OUT edge float8
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    IF one_table AND signature IS NULL THEN
        SELECT array_agg(key), max(distance) INTO keys, edge
        FROM (
            SELECT b.key, b.sketch <-> sketch FROM slosh.buckets b
            WHERE b.index_id = index_id AND b.code = ANY (codes)
              AND (bound IS NULL OR b.sketch <-> sketch <= bound)
            ORDER BY 2, 1 LIMIT size
        ) AS nearest (key, distance);
    ELSE
        SELECT array_agg(key), max(distance) INTO keys, edge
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
        edge := NULL;
    END IF;
END $$;

-- The best `k` of these sets that match. `seen` is only there to give it the shape of _scan.
CREATE OR REPLACE FUNCTION slosh._rerank(
    collection_id integer, query vector, candidates text[], filter jsonpath, k integer,
    radius float8, OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    SELECT array_agg(r.key), array_agg(r.distance), array_agg(r.metadata)
    INTO keys, distances, metadata
    FROM (
        SELECT v.key, v.embedding <-> query AS distance, v.metadata FROM slosh.vectors v
        WHERE v.collection_id = collection_id AND v.key = ANY (candidates)
          AND (filter IS NULL OR v.metadata @? filter)
          AND (radius IS NULL OR v.embedding <-> query <= radius)
        ORDER BY 2, 1 LIMIT k
    ) r;
END $$;

-- The exact answer, from all sets that match. With `budget`, it stops at that many sets, and the
-- answer only counts if `seen` is below it.
CREATE OR REPLACE FUNCTION slosh._scan(
    collection_id integer, query vector, filter jsonpath, k integer, radius float8, budget bigint,
    OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE
-- The best plan depends on the collection and the filter.
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on SET enable_bitmapscan = on
AS $$
#variable_conflict use_variable
BEGIN
    IF budget IS NULL THEN
        SELECT array_agg(r.key), array_agg(r.distance), array_agg(r.metadata), 0
        INTO keys, distances, metadata, seen
        FROM (
            SELECT v.key, v.embedding <-> query AS distance, v.metadata FROM slosh.vectors v
            WHERE v.collection_id = collection_id AND (filter IS NULL OR v.metadata @? filter)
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
                WHERE v.collection_id = collection_id AND v.metadata @? filter
                LIMIT budget
            ) m
            ORDER BY 2, 1 LIMIT k
        ) r;
    END IF;
END $$;

-- Takes one step for each of a Python client's queries, all in one snapshot. For each, `numbers`
-- holds a vector of `length` numbers and then any sketch. The answer is one JSON list for each
-- step, or "rebuilt" if `index` is not the live one.
CREATE OR REPLACE FUNCTION slosh._take_steps(
    home integer, index integer, tables integer, numbers real[], length integer, steps jsonb,
    k integer, filter jsonpath, radius float8
) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    stride integer := cardinality(numbers) / jsonb_array_length(steps);
    step jsonb;
    query vector;
    listed record;
    answer record;
    answers json[];
BEGIN
    PERFORM FROM slosh.collections c WHERE c.id = home AND c.index_id IS NOT DISTINCT FROM index;
    IF NOT FOUND THEN
        RETURN '"rebuilt"';
    END IF;

    FOR i IN 0..jsonb_array_length(steps) - 1 LOOP
        step := steps -> i;
        query := numbers[i * stride + 1:i * stride + length]::vector;
        IF step ? 'budget' THEN
            answer := slosh._scan(home, query, filter, k, radius, (step ->> 'budget')::bigint);
            answers[i] := json_build_array(
                answer.keys, answer.distances, answer.metadata, answer.seen, NULL);
        ELSE
            listed := slosh._shortlist(
                index, tables = 1, (step ->> 'codes')::bigint[],
                CASE WHEN stride > length
                    THEN numbers[i * stride + length + 1:(i + 1) * stride]::vector END,
                (step ->> 'signature')::varbit, (step -> 'size')::integer,
                (step ->> 'bound')::float8);
            answer := slosh._rerank(
                home, query, listed.keys || (step ->> 'keys')::text[], filter, k, radius);
            answers[i] := json_build_array(
                answer.keys, answer.distances, answer.metadata, NULL, listed.edge);
        END IF;
    END LOOP;
    RETURN array_to_json(answers);
END $$;
