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

-- The best `k` of these sets that match. `seen` counts the sets that exist.
CREATE OR REPLACE FUNCTION slosh._rerank(
    collection_id integer, query vector, candidates text[], filter jsonpath, k integer,
    radius float8, OUT keys text[], OUT distances float8[], OUT metadata jsonb[], OUT seen bigint
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    SELECT array_agg(r.key) FILTER (WHERE r.fits AND r.rank <= k),
           array_agg(r.distance) FILTER (WHERE r.fits AND r.rank <= k),
           array_agg(r.metadata) FILTER (WHERE r.fits AND r.rank <= k),
           count(*)
    INTO keys, distances, metadata, seen
    FROM (
        SELECT m.*, row_number() OVER (ORDER BY m.fits DESC, m.distance, m.key) AS rank
        FROM (
            SELECT v.key, v.metadata, v.embedding <-> query AS distance,
                   (filter IS NULL OR v.metadata @? filter)
                       AND (radius IS NULL OR v.embedding <-> query <= radius) AS fits
            FROM slosh.vectors v
            WHERE v.collection_id = collection_id AND v.key = ANY (candidates)
        ) m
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

-- What a client needs to ask later what has changed. NULL where transaction ids cannot tell:
-- on a standby, and on Citus.
CREATE OR REPLACE FUNCTION slosh._moment()
RETURNS jsonb LANGUAGE sql STABLE AS $$
    SELECT jsonb_build_object(
        'started', extract(epoch FROM pg_postmaster_start_time())::text,
        'next', pg_snapshot_xmax(snapshot)::text::bigint,
        'running', ARRAY(SELECT pg_snapshot_xip(snapshot)::text)::text)
    FROM pg_current_snapshot() snapshot
    WHERE NOT pg_is_in_recovery() AND to_regclass('pg_catalog.pg_dist_node') IS NULL
$$;

-- The bucket rows of transactions that had not ended at `moment`. Ids from the future come from
-- a restored dump.
CREATE OR REPLACE FUNCTION slosh._filed_since(index_id integer, moment jsonb)
RETURNS SETOF slosh.buckets LANGUAGE sql STABLE AS $$
    SELECT * FROM slosh.buckets b
    WHERE b.index_id = $1 AND b.written >= ($2 -> 'next')::bigint
      AND b.written < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
    UNION ALL
    SELECT * FROM slosh.buckets b
    WHERE b.index_id = $1 AND b.written = ANY (($2 ->> 'running')::bigint[])
$$;

-- Takes one step for each of a Python client's queries, all in one snapshot. `numbers` holds a
-- vector and a sketch for each. The answer is one JSON list for each step, or a JSON string that
-- says why what the client holds is out of date.
CREATE OR REPLACE FUNCTION slosh._take_steps(request jsonb, numbers real[], steps jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    home integer := request -> 'collection';
    index integer := request ->> 'index';
    length integer := request -> 'length';
    stride integer := cardinality(numbers) / jsonb_array_length(steps);
    k integer := request -> 'k';
    radius float8 := request ->> 'radius';
    filter jsonpath := request ->> 'filter';
    moment jsonb := request -> 'moment';
    step jsonb;
    query vector;
    candidates text[];
    edge float8;
    listed record;
    answer record;
    answers json[] := '{}';
BEGIN
    IF NOT EXISTS (
        SELECT FROM slosh.collections c WHERE c.id = home AND c.index_id IS NOT DISTINCT FROM index
    ) OR moment ->> 'started' <> extract(epoch FROM pg_postmaster_start_time())::text
      OR (moment IS NOT NULL AND to_regclass('pg_catalog.pg_dist_node') IS NOT NULL)
    THEN
        RETURN '"rebuilt"';
    ELSIF moment IS NOT NULL THEN
        IF EXISTS (SELECT FROM slosh._filed_since(index, moment)) THEN
            RETURN '"written"';
        END IF;
    END IF;

    FOR i IN 0..jsonb_array_length(steps) - 1 LOOP
        step := steps -> i;
        query := numbers[i * stride + 1:i * stride + length]::vector;
        candidates := (step ->> 'keys')::text[];
        edge := NULL;
        IF step ? 'codes' THEN
            listed := slosh._shortlist(
                index, (request -> 'one_table')::boolean, (step ->> 'codes')::bigint[],
                CASE WHEN stride > length
                    THEN numbers[i * stride + length + 1:(i + 1) * stride]::vector END,
                (step ->> 'signature')::varbit, (step -> 'size')::integer,
                (step ->> 'bound')::float8);
            candidates := candidates || listed.keys;
            edge := listed.edge;
        END IF;
        IF step ? 'budget' THEN
            answer := slosh._scan(home, query, filter, k, radius, (step ->> 'budget')::bigint);
        ELSE
            answer := slosh._rerank(home, query, candidates, filter, k, radius);
        END IF;
        answers := answers || json_build_array(
            answer.keys, answer.distances, answer.metadata, answer.seen, edge);
    END LOOP;
    RETURN array_to_json(answers);
END $$;
