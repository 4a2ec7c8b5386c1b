-- The statements that Python runs, by name. In all files of this folder, {vector} stands for
-- pgvector's schema. Arrays of numbers travel in binary, which storage/wire.py reads and writes.

-- name: environment
SELECT (SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'vector'),
       pg_backend_pid(), current_setting('server_encoding'), current_setting('client_encoding'),
       EXISTS (SELECT FROM pg_extension WHERE extname = 'citus');

-- name: plan_by_key
-- For this transaction: find sets through their keys, whatever the statistics say.
SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true),
       set_config('plan_cache_mode', %(mode)s, true);

-- name: work_long
-- For this transaction: it waits on the client's computing, so these limits are not for it.
SELECT set_config('idle_in_transaction_session_timeout', '0', true),
       set_config('statement_timeout', '0', true), set_config('cursor_tuple_fraction', '1', true),
       CASE WHEN current_setting('transaction_timeout', true) <> '0'
            THEN set_config('transaction_timeout', '0', true) END,
       row_security_active(to_regclass('slosh.sets'));

-- name: limit_silence
SELECT set_config('idle_in_transaction_session_timeout', %(seconds)s || 's', true);

-- name: lock
SELECT pg_advisory_xact_lock(slosh._lock_class(%(name)s), %(collection)s::integer);

-- name: column_types
-- The types of the elements of arrays that stand for these columns.
SELECT type, type::regtype::text
FROM unnest(%(columns)s::text[]) WITH ORDINALITY AS wanted (name, i)
JOIN pg_attribute a ON a.attrelid = %(table)s::regclass AND a.attname = wanted.name,
     LATERAL (SELECT CASE a.atttypid
         WHEN 'float8[]'::regtype THEN 'slosh._float8_array'::regtype::oid
         WHEN 'float4[]'::regtype THEN 'slosh._float4_array'::regtype::oid
         ELSE a.atttypid END) AS element (type)
ORDER BY i;

-- name: citus_workers
SELECT count(*) FROM pg_dist_node WHERE isactive AND noderole = 'primary' AND groupid <> 0;

-- name: distribute
SELECT slosh._distribute(%(shards)s);
