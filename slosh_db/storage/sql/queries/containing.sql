-- name: serve_part
SELECT slosh._serve_part(
    $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21);

-- name: all_postings
SELECT key, array_send(array_agg(ARRAY[code, {vector}.vector_norm(sketch)])) FROM slosh.buckets
WHERE index_id = %(index)s GROUP BY key;

-- name: new_postings
SELECT key, array_send(array_agg(ARRAY[code, {vector}.vector_norm(sketch)]))
FROM slosh._written_since(%(index)s, %(snapshot)s::pg_snapshot) GROUP BY key;
