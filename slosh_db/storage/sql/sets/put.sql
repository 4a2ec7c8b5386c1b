-- Storing a set from SQL. core/locks.sql describes the locks.

-- `merge` keeps the stored metadata's other fields.
CREATE OR REPLACE FUNCTION slosh._put(name text, new slosh.sets, merge boolean)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._writable(name);
    subject text := 'set ' || slosh._quoted(new.key);
    old slosh.sets;
    embedding float8[];
    stored vector;
BEGIN
    PERFORM slosh._check_key(new.key), slosh._check_object(new.metadata, 'the metadata of ' || subject);
    -- The slices make the arrays start at 1. Those of a malformed array would hide its fault.
    IF array_ndims(new.points) = 2 THEN
        new.points := new.points[:][:];
    END IF;
    new.weights := new.weights[:];

    IF merge THEN
        old := slosh._stored_set(collection.id, new.key);
        IF (old.points, old.weights, old.attachment)
           IS NOT DISTINCT FROM (new.points, new.weights, new.attachment)
           AND slosh._merge_metadata(collection, new.key, new.metadata)
        THEN
            RETURN;
        END IF;
        new.metadata := coalesce(old.metadata, '{}') || new.metadata;
    END IF;

    stored := slosh._stashed_vector(collection, new.points, new.weights, subject);
    IF stored IS NULL THEN
        embedding := slosh._embedding(collection, new.points, new.weights, subject);
        IF collection.unit IS NULL OR slosh._start_over(collection, embedding) THEN
            PERFORM slosh._fix_encoder(collection, embedding);
            PERFORM slosh._carry_stash(collection, slosh._collection(name));
            collection := slosh._collection(name);
        END IF;
        stored := slosh._stored_form(collection.id, collection.unit, embedding, subject);
    END IF;

    new := slosh._compacted(new);
    INSERT INTO slosh.sets (collection_id, key, metadata, points, points32, points16, weights, attachment)
    VALUES (
        collection.id, new.key, new.metadata, new.points, new.points32, new.points16, new.weights,
        new.attachment)
    ON CONFLICT ON CONSTRAINT sets_pkey DO UPDATE
    SET metadata = excluded.metadata, points = excluded.points, points32 = excluded.points32,
        points16 = excluded.points16, weights = excluded.weights, attachment = excluded.attachment,
        stored_at = excluded.stored_at;
    IF collection.indexed_fields <> '{}' THEN
        PERFORM slosh._update_fields(collection, ARRAY[new.key]);
    END IF;
    INSERT INTO slosh.vectors (collection_id, key, generation, metadata, embedding)
    VALUES (collection.id, new.key, collection.generation, new.metadata, stored)
    ON CONFLICT ON CONSTRAINT vectors_pkey DO UPDATE
    SET metadata = excluded.metadata, embedding = excluded.embedding;
    PERFORM slosh._note_written(collection.id, ARRAY[new.key]);
    IF collection.index_id IS NOT NULL THEN
        PERFORM slosh._delete_bucket_rows(collection.index_id, ARRAY[new.key]),
                slosh._add_bucket_rows(collection.index_id, new.key, stored);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh.put(
    collection text, key text, points float8[], metadata jsonb DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM slosh._check_may_change(slosh._collection(collection), key);
    PERFORM slosh._put(
        collection, (NULL, key, coalesce(metadata, '{}'), points, weights, NULL, NULL, NULL, NULL)::slosh.sets,
        false);
END $$;

COMMENT ON FUNCTION slosh.put(text, text, float8[], jsonb, float8[]) IS
    'Stores a set, in place of any with that key.';
