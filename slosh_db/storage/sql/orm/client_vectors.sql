-- Vectors that an ORM computes in Python, so that the trigger or a search need not embed in SQL.
--
-- Such a vector travels as text, after a tag that names the collection and its version. If the tag
-- is out of date, the vector is passed over, and SQL embeds the points instead.
-- A row's vector waits for the trigger in the "stash": 64 settings that last until the transaction
-- ends. Its entry there starts with the SHA-256 of the row's points and weights.

CREATE OR REPLACE FUNCTION slosh._version_tag(collection slosh.collections)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT ':' || collection.id::text || ':' || collection.version::text || ':'
$$;

-- What a client needs to embed for a set column, or no row if it has no collection. A row follows
-- for each array, unless the client has them already under the tag `known`.
CREATE OR REPLACE FUNCTION slosh._column_encoder(source regclass, declared text, known text)
RETURNS TABLE (tag text, name text, settings text, array_name text, numbers bytea)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    followed text := slosh._column_collection(source, declared);
    collection slosh.collections;
    target integer;
BEGIN
    IF followed IS NULL THEN
        RETURN;
    END IF;
    collection := slosh._collection(followed);
    target := collection.id;
    tag := slosh._version_tag(collection);
    name := followed;
    settings := json_build_array(collection.dim, collection.normalize, collection.embedding, collection.unit);
    RETURN NEXT;
    IF tag <> known THEN
        FOR array_name, numbers IN
            SELECT a.name, array_send(a.numbers) FROM slosh.collection_arrays a WHERE a.collection_id = target
        LOOP
            RETURN NEXT;
        END LOOP;
    END IF;
END $$;

-- Any role can stash a vector, and one of another length would fail everyone's searches.
CREATE OR REPLACE FUNCTION slosh._fits(collection slosh.collections, given vector)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN vector_dims(given) = cardinality(slosh._array(collection.id, 'origin'))
        AND vector_norm(given) <= {VECTOR_NORM};
END $$;

CREATE OR REPLACE FUNCTION slosh._stash_setting(digest text)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT 'slosh.stash_' || (get_byte(decode(left(digest, 2), 'hex'), 0) % 64)::text
$$;

-- Keeps entries for the trigger. Each ends in a semicolon. A full setting forgets its oldest.
CREATE OR REPLACE FUNCTION slosh._stash(entries text)
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    entry text;
    setting text;
    kept text;
BEGIN
    FOREACH entry IN ARRAY string_to_array(entries, ';') LOOP
        CONTINUE WHEN entry = '';
        setting := slosh._stash_setting(entry);
        kept := concat(current_setting(setting, true), entry, ';');
        kept := set_config(
            setting, CASE WHEN octet_length(kept) > 600000 THEN right(kept, 500000) ELSE kept END, true);
    END LOOP;
    RETURN set_config('slosh.has_stash', 'on', true) = 'on';
END $$;

-- Removes an entry from its setting, and returns its numbers, or NULL if there is none.
CREATE OR REPLACE FUNCTION slosh._pop_stashed(digest text, tag text)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    setting text := slosh._stash_setting(digest);
    kept text := current_setting(setting, true);
    numbers text := nullif(split_part(split_part(kept, digest || tag, 2), ';', 1), '');
BEGIN
    IF numbers IS NOT NULL THEN
        -- Rows with equal points have an entry each, so only one goes.
        kept := set_config(setting, overlay(
            kept PLACING '' FROM strpos(kept, digest || tag)
            FOR octet_length(digest || tag || numbers) + 1), true);
    END IF;
    RETURN numbers;
END $$;

-- A collection's first set changes its tag. Entries for the rest of that statement were made before
-- there was an origin, so they are whole embeddings in float8. This lets them count.
CREATE OR REPLACE FUNCTION slosh._carry_stash(before slosh.collections, after slosh.collections)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF before.unit IS NULL THEN
        PERFORM set_config('slosh.carried', slosh._version_tag(after) || slosh._version_tag(before), true);
    END IF;
END $$;

-- The vector that was stashed for these very points and weights, or NULL. An empty collection takes
-- none: its first set fixes the origin, and SQL alone computes that.
CREATE OR REPLACE FUNCTION slosh._stashed_vector(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS vector LANGUAGE plpgsql AS $$
DECLARE
    tag text;
    digest text;
    numbers text;
    embedding float8[];
    given vector;
BEGIN
    IF current_setting('slosh.has_stash', true) IS DISTINCT FROM 'on' OR collection.unit IS NULL THEN
        RETURN NULL;
    ELSIF slosh._is_empty(collection.id) THEN
        -- So that slosh._start_over looks too.
        PERFORM set_config('slosh.has_sets', '', true);
        RETURN NULL;
    END IF;
    tag := slosh._version_tag(collection);
    digest := encode(sha256(array_send(points) || coalesce(array_send(weights), '')), 'hex');
    numbers := slosh._pop_stashed(digest, tag);
    IF numbers IS NOT NULL THEN
        given := numbers;
    ELSIF starts_with(current_setting('slosh.carried', true), tag) THEN
        embedding := slosh._pop_stashed(digest, substr(current_setting('slosh.carried'), length(tag) + 1));
        IF cardinality(embedding) = cardinality(slosh._array(collection.id, 'origin')) THEN
            given := slosh._stored_form(collection.id, collection.unit, embedding, subject);
        END IF;
    END IF;
    IF given IS NULL OR slosh._fits(collection, given) IS NOT TRUE THEN
        RETURN NULL;
    END IF;
    PERFORM slosh._check_set(collection, points, weights, subject);
    RETURN given;
END $$;
