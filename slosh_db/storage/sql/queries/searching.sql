-- name: filter
SELECT slosh._filter(%(filter)s::jsonb)::text;

-- name: run_steps
SELECT slosh._run_steps($1, $2, $3, $4, $5, $6, $7, $8, $9, $10);

-- name: rerank_ctids
SELECT slosh._rerank_ctids($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12);

-- name: measure_ctids
-- What slosh._rerank_ctids does, for one query and without the sort. The last row is the verdict.
SELECT {vector}.l2_distance(embedding, $6),
       CASE WHEN $8::jsonpath IS NULL OR metadata @? $8 THEN key END, metadata::text
FROM slosh.vectors WHERE ctid = ANY ($7) AND collection_id + 0 = $1 AND generation + 0 = $3
UNION ALL
SELECT NULL,
       CASE WHEN slosh._epoch() IS DISTINCT FROM $4 THEN 'changed'
            WHEN pg_current_snapshot()::text = $5 THEN $5
            ELSE slosh._check_cache($1, $2, $5::pg_snapshot) END, NULL;

-- name: snapshot
-- A logical subscriber's rows carry another server's transaction ids, so it has no epoch. Nor has
-- a collection with a policy, since what a role sees of it may change with each statement.
SELECT (SELECT slosh._epoch() WHERE NOT slosh._has_policy(%(name)s) AND NOT EXISTS (
            SELECT FROM pg_subscription_rel WHERE srrelid = 'slosh.buckets'::regclass)),
       pg_current_snapshot()::text,
       (SELECT version FROM slosh.collections WHERE id = %(collection)s);

-- name: all_bucket_rows
-- LATERAL, because with stale statistics a join would compare all pairs.
SELECT tidsend(v.ctid), b.code, {vector}.vector_send(b.sketch)
FROM slosh.buckets b,
LATERAL (
    SELECT ctid FROM slosh.vectors
    WHERE collection_id = %(collection)s AND key = b.key AND generation = %(generation)s OFFSET 0
) v
WHERE b.index_id = %(index)s;

-- name: new_bucket_rows
SELECT tidsend(v.ctid), b.code, {vector}.vector_send(b.sketch)
FROM slosh._written_since(%(index)s, %(snapshot)s::pg_snapshot) b,
LATERAL (
    SELECT ctid FROM slosh.vectors
    WHERE collection_id = %(collection)s AND key = b.key AND generation = %(generation)s OFFSET 0
) v;

-- name: matching_bucket_rows
SELECT tidsend(v.ctid), {vector}.vector_send(b.sketch)
FROM (
    SELECT ctid, key FROM slosh.vectors
    WHERE collection_id = %(collection)s AND generation = %(generation)s
      AND metadata @? %(filter)s::jsonpath
    LIMIT %(most)s
) v,
LATERAL (SELECT sketch FROM slosh.buckets WHERE key = v.key AND index_id + 0 = %(index)s OFFSET 0) b;

-- name: live_ctids
SELECT tidsend(ctid) FROM slosh.vectors
WHERE ctid = ANY (%(ctids)b::tid[]) AND collection_id + 0 = %(collection)s
  AND generation + 0 = %(generation)s;
