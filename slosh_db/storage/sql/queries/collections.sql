-- name: collection_names
SELECT name FROM slosh.collections ORDER BY name COLLATE "C";

-- name: collection_id
SELECT (slosh._collection(%(name)s)).id;

-- name: collection
SELECT version, dim, normalize, embedding::text, hashing::text, preset, unit, generation, fitted_on,
       index_id, to_json(indexed_fields)::text
FROM slosh.collections WHERE id = %(collection)s AND name = %(name)s;

-- name: schema_checksum
SELECT checksum FROM slosh._schema_version();

-- name: collection_arrays
SELECT name, array_send(numbers) FROM slosh.collection_arrays WHERE collection_id = %(collection)s;

-- name: store_array
SELECT slosh._store_array(%(collection)s::integer, %(name)s, %(numbers)b);

-- name: fix_unit
UPDATE slosh.collections SET unit = %(unit)s, fitted_on = %(fitted_on)s, fitted_at = now(), version = DEFAULT
WHERE id = %(collection)s;

-- name: drop_collection
SELECT slosh.drop_collection(%(name)s);

-- name: size
SELECT size FROM slosh._counts(%(collection)s::integer);

-- name: count
SELECT slosh.count(%(name)s, %(filter)s::jsonb);

-- name: restricted
SELECT slosh._restricted(%(collection)s::integer);

-- name: check_unrestricted
SELECT slosh._check_unrestricted(%(name)s, %(work)s);

-- name: index
SELECT family, settings::text, calibration::text, size, built_at
FROM slosh.indexes WHERE id = %(index)s;

-- name: index_vectors
SELECT matrix, coalesce(cardinality(members), 1), coalesce(
    {vector}.vector_send(numbers), (SELECT string_agg({vector}.vector_send(one), '') FROM unnest(members) one))
FROM slosh.index_vectors WHERE index_id = %(index)s ORDER BY matrix, position;
