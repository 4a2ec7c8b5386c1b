-- name: next_index_id
SELECT nextval(pg_get_serial_sequence('slosh.indexes', 'id'));

-- name: add_index
INSERT INTO slosh.indexes (id, collection_id, family, settings, calibration, size)
VALUES (
    %(index)s, %(collection)s, %(family)s, %(settings)s::jsonb, %(calibration)s::jsonb, %(size)s);

-- name: add_members
SELECT slosh._add_members(%(index)s::integer, %(matrix)s, %(position)s::integer, %(numbers)b::real[]);

-- name: delete_bucket_rows
SELECT slosh._delete_bucket_rows(%(index)s, %(keys)s::text[]);

-- name: delete_vectors
DELETE FROM slosh.vectors
WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[])
  AND generation = %(generation)s;

-- name: take_backlog
WITH taken AS (DELETE FROM slosh.backlog WHERE collection_id = %(collection)s RETURNING keys)
SELECT DISTINCT unnest(keys) FROM taken;

-- name: switch_index
UPDATE slosh.collections SET index_id = %(index)s, hashing = %(hashing)s::jsonb, version = DEFAULT
WHERE id = %(collection)s;

-- name: delete_all_indexes
SELECT slosh._delete_indexes(%(collection)s::integer, NULL);

-- name: due
SELECT * FROM slosh._due(slosh._collection(%(name)s), %(learns)s);

-- name: delete_leftovers
SELECT slosh._delete_leftovers(slosh._collection(%(name)s), wait => true)
WHERE NOT slosh._restricted(%(collection)s::integer);

-- name: calibrate_parts
SELECT slosh._calibrate_parts(slosh._collection(%(name)s))
WHERE NOT slosh._restricted(%(collection)s::integer);

-- name: analyze
ANALYZE (SKIP_LOCKED) slosh.sets, slosh.vectors, slosh.buckets, slosh.index_vectors, slosh.field_values;

-- name: reindex_in_sql
SELECT slosh.reindex(%(name)s, %(if_needed)s);

-- name: wanted_fields
SELECT to_json(coalesce(
    slosh._checked_fields(%(fields)s::text[]), slosh._wanted_fields(slosh._collection(%(name)s))))::text;

-- name: index_fields
SELECT slosh._index_fields(%(collection)s::integer, %(fields)s::text[], %(keys)s::text[]);

-- name: remember_fields
SELECT slosh._remember_fields(%(collection)s::integer, slosh._checked_fields(%(fields)s::text[]));

-- name: switch_fields
SELECT slosh._switch_fields(%(collection)s::integer, %(chosen)s::text[], %(fields)s::text[]);

-- name: delete_later_vectors
-- What a refit left that was killed between its two commits.
DELETE FROM slosh.vectors WHERE collection_id = %(collection)s AND generation > %(generation)s;

-- name: check_embeddable
SELECT slosh._check_embeddable(jsonb_populate_record(
    slosh._collection(%(name)s), jsonb_build_object('embedding', %(embedding)s::jsonb)))
FROM slosh._attachment(%(name)s) WHERE source IS NOT NULL;

-- name: delete_arrays
DELETE FROM slosh.collection_arrays WHERE collection_id = %(collection)s;

-- name: switch_encoder
UPDATE slosh.collections
SET embedding = %(embedding)s::jsonb, normalize = %(normalize)s, preset = %(preset)s,
    unit = %(unit)s, fitted_on = %(fitted_on)s, fitted_at = now(), generation = %(generation)s
WHERE id = %(collection)s;
