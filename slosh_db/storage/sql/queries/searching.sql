-- name: filter
SELECT slosh._filter(%(filter)s::jsonb)::text;

-- name: serve
SELECT slosh._serve($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12);

-- name: rerank_ctids
SELECT slosh._rerank_ctids($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12);

-- name: measure_ctids
-- What slosh._rerank_ctids does, for one query and without the sort. The last row is the verdict.
SELECT {vector}.l2_distance(embedding, $6),
       CASE WHEN $8::jsonpath IS NULL OR metadata @? $8 THEN key END, metadata::text
FROM slosh.vectors WHERE ctid = ANY ($7) AND collection_id + 0 = $1 AND generation + 0 = $3
  AND (SELECT slosh._focus($1)) IS NOT NULL
UNION ALL
SELECT NULL,
       CASE WHEN slosh._epoch() IS DISTINCT FROM $4 THEN 'changed'
            WHEN pg_current_snapshot()::text = $5 THEN $5
            ELSE slosh._check_cache($1, $2, $5::pg_snapshot) END, NULL;

-- name: snapshot
-- A logical subscriber's rows carry another server's transaction ids, so it has no epoch. Nor has
-- a collection with a policy, since what a role sees of it may change with each statement.
SELECT CASE WHEN NOT slosh._has_policy(collection) AND NOT EXISTS (
           SELECT FROM pg_subscription_rel WHERE srrelid = 'slosh.buckets'::regclass) THEN slosh._epoch() END,
       pg_current_snapshot()::text, collection.version
FROM slosh._collection_by_id(%(collection)s::integer) collection;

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
    SELECT key FROM slosh._matching_keys(slosh._collection(%(name)s), %(filter)s::jsonb, NULL) key
    LIMIT %(most)s
) m,
LATERAL (
    SELECT ctid, key FROM slosh.vectors
    WHERE collection_id = %(collection)s AND key = m.key AND generation = %(generation)s OFFSET 0
) v,
LATERAL (SELECT sketch FROM slosh.buckets WHERE key = v.key AND index_id + 0 = %(index)s OFFSET 0) b;

-- name: live_ctids
SELECT tidsend(ctid) FROM slosh.vectors
WHERE ctid = ANY (%(ctids)b::tid[]) AND collection_id + 0 = %(collection)s
  AND generation + 0 = %(generation)s;
