-- The statements that Python runs, by name. {vector} stands for pgvector's schema.
-- Arrays of numbers travel in their binary form, which storage/wire.py reads and writes.

-- Sessions

-- name: environment
SELECT (SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'),
       to_regclass('slosh.alembic_version') IS NOT NULL, pg_backend_pid(),
       current_setting('server_encoding'), current_setting('client_encoding');

-- name: schema_version
SELECT version_num FROM slosh.alembic_version;

-- name: plan_by_key
-- For this transaction: find sets through their keys, whatever the statistics say.
SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true),
       set_config('plan_cache_mode', %(mode)s, true);

-- name: work_long
-- For this transaction: it waits on the client's computing, so these limits are not for it.
SELECT set_config('idle_in_transaction_session_timeout', '0', true),
       set_config('statement_timeout', '0', true), set_config('cursor_tuple_fraction', '1', true);

-- name: lock
SELECT pg_advisory_xact_lock(slosh._lock_class(%(name)s), %(collection)s::integer);

-- Collections

-- name: collection_names
SELECT name FROM slosh.collections ORDER BY name COLLATE "C";

-- name: collection_id
SELECT (slosh._collection(%(name)s)).id;

-- name: collection
SELECT dim, normalize, embedding::text, hashing::text, unit, index_id
FROM slosh.collections WHERE id = %(collection)s;

-- name: collection_arrays
SELECT name, array_send(numbers) FROM slosh.collection_arrays WHERE collection_id = %(collection)s;

-- name: add_collection_array
INSERT INTO slosh.collection_arrays VALUES (%(collection)s, %(name)s, %(numbers)b);

-- name: fix_unit
UPDATE slosh.collections SET unit = %(unit)s WHERE id = %(collection)s;

-- name: count
SELECT count(*) FROM slosh.vectors WHERE collection_id = %(collection)s;

-- Reading sets

-- name: sets_by_key
SELECT key, array_send(points), metadata::text, array_send(weights)
FROM slosh.sets WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[]);

-- name: all_sets
SELECT key, array_send(points), metadata::text, array_send(weights)
FROM slosh.sets WHERE collection_id = %(collection)s ORDER BY key;

-- name: digests
-- Enough to tell whether a write would change these sets.
SELECT key, sha256(array_send(points) || coalesce(array_send(weights), '')), metadata::text
FROM slosh.sets WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[]);

-- name: vector
SELECT {vector}.vector_send(embedding) FROM slosh.vectors
WHERE collection_id = %(collection)s AND key = %(key)s;

-- name: some_keys
SELECT key FROM slosh.vectors WHERE collection_id = %(collection)s
ORDER BY hashtextextended(key, 2), key LIMIT %(size)s;

-- name: vectors_by_key
SELECT key, {vector}.vector_send(embedding), metadata::text
FROM slosh.vectors WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[]);

-- name: sampled_vectors
-- A share of the sets, chosen by key so that the same data gives the same index.
SELECT key, {vector}.vector_send(embedding) FROM slosh.vectors
WHERE collection_id = %(collection)s AND hashtextextended(key, 1) & 4294967295 < %(below)s;

-- Searching

-- name: filter
SELECT slosh._filter(%(filter)s::jsonb)::text;

-- name: take_steps
SELECT slosh._take_steps($1, $2, $3, $4, $5, $6, $7, $8, $9);

-- name: rerank_places
SELECT slosh._rerank_places($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11);

-- name: snapshot
-- A logical subscriber's rows carry another server's transaction ids, so it has no epoch.
SELECT (SELECT slosh._epoch() WHERE NOT EXISTS (
            SELECT FROM pg_subscription_rel WHERE srrelid = 'slosh.buckets'::regclass)),
       pg_current_snapshot()::text,
       (SELECT index_id FROM slosh.collections WHERE id = %(collection)s);

-- name: all_filed
-- LATERAL, because with stale statistics a join would compare all pairs.
SELECT tidsend(v.ctid), b.code, {vector}.vector_send(b.sketch)
FROM slosh.buckets b,
LATERAL (
    SELECT ctid FROM slosh.vectors WHERE collection_id = %(collection)s AND key = b.key OFFSET 0
) v
WHERE b.index_id = %(index)s;

-- name: filed_since
SELECT tidsend(v.ctid), b.code, {vector}.vector_send(b.sketch)
FROM slosh._filed_since(%(index)s, %(snapshot)s::pg_snapshot) b,
LATERAL (
    SELECT ctid FROM slosh.vectors WHERE collection_id = %(collection)s AND key = b.key OFFSET 0
) v;

-- name: taken_places
SELECT tidsend(ctid) FROM slosh.vectors
WHERE ctid = ANY (%(places)b::tid[]) AND collection_id + 0 = %(collection)s;

-- Writing

-- name: begin_write
SELECT id, unit, index_id, pg_current_xact_id()::text::bigint
FROM slosh._begin_write(%(collection)s);

-- name: forget_plans
-- Before PostgreSQL 17, a plan that was made for a tiny table reads all of a collection's keys.
DISCARD PLANS;

-- name: erase
SELECT slosh._erase(%(collection)s, %(index)s, %(keys)s::text[]);

-- name: note_written
SELECT slosh._note_written(%(collection)s, %(keys)s::text[]);

-- name: analyze
ANALYZE (SKIP_LOCKED) slosh.sets, slosh.vectors, slosh.buckets, slosh.index_vectors;

-- Indexes

-- name: index
SELECT family, settings::text, efforts::text, size, built_at
FROM slosh.indexes WHERE id = %(index)s;

-- name: index_vectors
SELECT matrix, {vector}.vector_send(numbers) FROM slosh.index_vectors
WHERE index_id = %(index)s ORDER BY matrix, position;

-- name: next_index_id
SELECT nextval(pg_get_serial_sequence('slosh.indexes', 'id'));

-- name: add_index
INSERT INTO slosh.indexes (id, collection_id, family, settings, efforts, size)
VALUES (%(index)s, %(collection)s, %(family)s, %(settings)s::jsonb, %(calibration)s::jsonb, %(size)s);

-- name: delete_bucket_rows
SELECT slosh._delete_bucket_rows(%(index)s, %(keys)s::text[]);

-- name: take_backlog
WITH taken AS (DELETE FROM slosh.backlog WHERE collection_id = %(collection)s RETURNING keys)
SELECT DISTINCT unnest(keys) FROM taken;

-- name: switch_index
UPDATE slosh.collections SET index_id = %(index)s, hashing = %(hashing)s::jsonb
WHERE id = %(collection)s;

-- name: old_indexes
-- A higher id than the live one may be about to go live.
SELECT i.id FROM slosh.indexes i JOIN slosh.collections c ON c.id = i.collection_id
WHERE c.id = %(collection)s AND i.id < c.index_id;

-- name: all_indexes
SELECT id FROM slosh.indexes WHERE collection_id = %(collection)s;

-- name: delete_buckets
DELETE FROM slosh.buckets WHERE index_id = %(index)s;

-- name: delete_index_vectors
DELETE FROM slosh.index_vectors WHERE index_id = %(index)s;

-- name: delete_index
DELETE FROM slosh.indexes WHERE id = %(index)s;

-- name: open_transactions
-- Those of this database's other clients that hold a snapshot.
SELECT l.virtualxid FROM pg_locks l JOIN pg_stat_activity a ON a.pid = l.pid
WHERE l.locktype = 'virtualxid' AND l.granted AND a.datname = current_database()
  AND a.backend_xmin IS NOT NULL AND a.pid <> pg_backend_pid();

-- name: bucket_balance
SELECT count(*), coalesce(max(size), 0),
       coalesce(percentile_disc(0.5) WITHIN GROUP (ORDER BY size), 0)
FROM (SELECT count(*) AS size FROM slosh.buckets WHERE index_id = %(index)s GROUP BY code) sizes;

-- name: sizes
SELECT (SELECT coalesce(sum(pg_column_size(points) + coalesce(pg_column_size(weights), 0)
                            + pg_column_size(metadata)), 0)::bigint
        FROM slosh.sets WHERE collection_id = %(collection)s),
       (SELECT coalesce(sum(pg_column_size(embedding) + pg_column_size(metadata)), 0)::bigint
        FROM slosh.vectors WHERE collection_id = %(collection)s),
       (SELECT coalesce(sum(pg_column_size(b.*)), 0)::bigint
        FROM slosh.buckets b WHERE index_id = %(index)s);

-- Checking

-- name: filed_by_key
SELECT key, code, {vector}.vector_send(sketch), varbit_send(signature)
FROM slosh.buckets WHERE key = ANY (%(keys)s::text[]) AND index_id + 0 = %(index)s;

-- name: strays
-- Keys that have a vector or a bucket row, but no set.
SELECT key FROM slosh.vectors WHERE collection_id = %(collection)s
UNION SELECT key FROM slosh.buckets WHERE index_id = %(index)s
EXCEPT SELECT key FROM slosh.sets WHERE collection_id = %(collection)s;

-- name: delete_vectors_by_key
DELETE FROM slosh.vectors WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[]);

-- Attached tables

-- name: attach
SELECT slosh.attach(
    %(name)s, %(table)s::regclass, %(key)s, %(points)s, %(weights)s, %(metadata)s::text[],
    backfill => false);

-- name: detach
SELECT slosh.detach(%(name)s);

-- name: link
SELECT source::text, quote_ident(link ->> 'key'), slosh._link_columns(link)
FROM slosh._links WHERE link ->> 'collection' = %(name)s AND per_row AND NOT inherited;

-- name: link_size
SELECT greatest(reltuples, 0)::bigint FROM pg_class WHERE oid = %(table)s::regclass;

-- name: link_page_end
-- The key that ends the next page of an attached table, or NULL at its end.
SELECT key::text FROM (
    SELECT t.{key} AS key FROM {table} t WHERE {after} ORDER BY 1 LIMIT %(size)s
) page
ORDER BY page.key DESC LIMIT 1;

-- name: link_page
-- The lock keeps a row's own trigger from being overtaken by an older copy of the row.
SELECT key, array_send(points), metadata::text, array_send(weights) FROM (
    SELECT {columns} FROM {table} t WHERE {after} AND t.{key} <= %(last)s FOR SHARE
) page
WHERE points IS NOT NULL;

-- Citus

-- name: citus_workers
SELECT count(*) FROM pg_dist_node WHERE isactive AND noderole = 'primary' AND groupid <> 0;

-- name: has_citus
SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'citus');

-- name: distribute
SELECT slosh._distribute(%(shards)s);
