-- name: sets_by_key
SELECT * FROM slosh._sets_by_key(%(collection)s::integer, %(keys)s::text[]);

-- name: records_by_key
SELECT * FROM slosh._sets_by_key($1, $2);

-- name: all_sets
SELECT key, slosh._sent_points(points, points32, points16, 0), metadata::text, array_send(weights)
FROM slosh.sets WHERE collection_id = %(collection)s ORDER BY key;

-- name: matching_keys
SELECT key
FROM slosh._matching_keys(slosh._collection(%(name)s), %(filter)s::jsonb, NULL) key
ORDER BY key COLLATE "C";

-- name: some_keys
SELECT key FROM slosh._matching_keys(slosh._collection(%(name)s), NULL, NULL) key
ORDER BY hashtextextended(key COLLATE "C", 2), key COLLATE "C" LIMIT %(size)s;

-- name: vector
SELECT {vector}.vector_send(slosh._stored_vector(slosh._collection(%(name)s), %(key)s));

-- name: vectors_by_key
SELECT key, {vector}.vector_send(embedding), metadata::text FROM slosh.vectors
WHERE collection_id = %(collection)s AND key = ANY (%(keys)s::text[])
  AND generation = %(generation)s;

-- name: sampled_vectors
-- A share of the sets, chosen by key so that the same data gives the same index.
SELECT key, {vector}.vector_send(embedding) FROM slosh.vectors
WHERE collection_id = %(collection)s AND generation = %(generation)s
  AND hashtextextended(key, 1) & 4294967295 < %(below)s;
