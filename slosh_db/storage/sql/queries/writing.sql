-- name: begin_write
SELECT version, pg_current_xact_id()::text::bigint, slosh._restricted(id),
       unit IS NOT NULL AND slosh._is_empty(id)
FROM slosh._lock_for_write(%(collection)s);

-- name: start_over
SELECT slosh._start_over(slosh._collection(%(name)s), %(embedding)b);

-- name: digests
-- Enough to tell whether a write would change these sets.
SELECT key, sha256(
           coalesce(array_send(points), array_send(points32), points16) || coalesce(array_send(weights), '')),
       metadata::text
FROM slosh.sets WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[]);

-- name: put
SELECT slosh.put(
    %(name)s::text, %(key)s::text, %(points)b::float8[], %(metadata)s::jsonb, %(weights)b::float8[]);

-- name: update_metadata
SELECT slosh.update_metadata(%(name)s::text, %(key)s::text, %(metadata)s::jsonb);

-- name: forget_plans
-- Before PostgreSQL 17, a plan that was made for a tiny table reads all of a collection's keys.
DISCARD PLANS;

-- name: remove
SELECT slosh.remove(%(name)s::text, %(keys)s::text[]);

-- name: remove_matching
SELECT slosh.remove(%(name)s::text, %(filter)s::jsonb);

-- name: update_fields
SELECT slosh._update_fields(slosh._collection(%(name)s), %(keys)s::text[]);

-- name: note_written
SELECT slosh._note_written(%(collection)s, %(keys)s::text[]);

-- name: attach
SELECT slosh.attach(
    %(name)s, %(table)s::regclass, %(key)s, %(points)s, %(weights)s, %(metadata)s::text[],
    backfill => false);

-- name: detach
SELECT slosh.detach(%(name)s);

-- name: attachment
SELECT a.source::text, slosh._attachment_id(a.options), greatest(t.reltuples, 0)::bigint
FROM slosh._attachment(%(name)s) a JOIN pg_class t ON t.oid = a.source;

-- name: table_page
SELECT key, array_send(points), metadata::text, array_send(weights)
FROM slosh._table_page(%(name)s, %(after)s, %(size)s::integer);

-- name: mark_sets
SELECT slosh._mark_sets(%(collection)s::integer, %(keys)s::text[], %(attachment)s::bigint);

-- name: orphans
SELECT unnest(slosh._orphans(%(name)s));

-- name: repair_from_table
SELECT slosh._repair_from_table(%(name)s, %(keys)s::text[]);
