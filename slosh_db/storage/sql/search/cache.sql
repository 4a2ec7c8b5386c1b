-- For Python clients that hold an index's bucket rows (search/cache/buckets.py). They know each
-- vector by its ctid, which spares the rerank a B-tree descent for each key.

-- Names this run of the server and this file of vectors: transaction ids and ctids mean nothing
-- beyond either. Recovery from a crash keeps the start time, but resets the statistics.
-- NULL where transaction ids cannot tell what has changed: on a standby, and on Citus.
CREATE OR REPLACE FUNCTION slosh._epoch()
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN NOT pg_is_in_recovery() AND to_regclass('pg_catalog.pg_dist_node') IS NULL
        THEN concat_ws(
            '/', extract(epoch FROM pg_postmaster_start_time()),
            extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()),
            pg_relation_filenode('slosh.vectors')) END
$$;

-- The bucket rows of transactions that had not ended at `snapshot`. Ids from the future come from
-- a restored dump.
CREATE OR REPLACE FUNCTION slosh._written_since(index_id integer, snapshot pg_snapshot)
RETURNS SETOF slosh.buckets LANGUAGE sql STABLE AS $$
    SELECT * FROM slosh.buckets b
    WHERE b.index_id = $1 AND b.written >= pg_snapshot_xmax($2)::text::bigint
      AND b.written < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
    UNION ALL
    SELECT * FROM slosh.buckets b
    WHERE b.index_id = $1 AND b.written = ANY (ARRAY(SELECT pg_snapshot_xip($2)::text::bigint))
$$;

-- The present snapshot, if a copy that was whole at `snapshot` still is. Or else why it is not.
CREATE OR REPLACE FUNCTION slosh._check_cache(
    collection_id integer, version bigint, snapshot pg_snapshot
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF collection.version IS DISTINCT FROM version OR slosh._has_policy(collection) THEN
        RETURN 'changed';
    ELSIF EXISTS (SELECT FROM slosh._written_since(collection.index_id, snapshot)) THEN
        RETURN 'written';
    END IF;
    RETURN pg_current_snapshot();
END $$;

-- As slosh._rerank, for many queries: `numbers` holds `length` numbers for each, and `ctids`
-- holds `size` ctids. The answer is a JSON list: a snapshot at which the client's copy is still
-- whole, then one answer for each query. Or it is a JSON string that says why the copy is not.
CREATE OR REPLACE FUNCTION slosh._rerank_ctids(
    collection_id integer, version bigint, generation integer, epoch text, snapshot pg_snapshot,
    numbers real[], length integer, ctids tid[], size integer, k integer, filter jsonpath,
    radius float8
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    now text := pg_current_snapshot();
BEGIN
    PERFORM slosh._focus(collection_id);
    -- The same snapshot means that nothing at all was committed.
    IF now <> snapshot::text THEN
        now := slosh._check_cache(collection_id, version, snapshot);
        IF now IN ('changed', 'written') THEN
            RETURN to_json(now);
        END IF;
    END IF;

    -- The epoch is tested here, where the table is locked against a rewrite.
    RETURN coalesce((
        SELECT concat('["', now, '",', string_agg((
            SELECT concat(
                '[', coalesce(array_to_json(array_agg(key)), '[]'), ',[',
                string_agg(distance::text, ','), '],[', string_agg(metadata::text, ','), '],',
                coalesce(max(seen), 0), ']')
            FROM (
                SELECT * FROM (
                    SELECT v.key, v.embedding <-> query AS distance, v.metadata,
                           count(*) OVER () AS seen
                    FROM slosh.vectors v
                    WHERE v.ctid = ANY (ctids[i * size + 1:(i + 1) * size])
                      AND v.collection_id + 0 = collection_id AND v.generation + 0 = generation
                ) counted
                WHERE (filter IS NULL OR metadata @? filter)
                  AND (radius IS NULL OR distance <= radius)
                ORDER BY distance, key LIMIT k
            ) best
        ), ','), ']')
        FROM (
            SELECT i, numbers[i * length + 1:(i + 1) * length]::vector
            FROM (SELECT generate_series(0, cardinality(numbers) / length - 1)) AS rows (i)
            OFFSET 0 -- makes each vector once
        ) AS queries (i, query)
        HAVING epoch = slosh._epoch()), '"changed"');
END $$;
