-- Vectors that an ORM computes in Python, and offers to the trigger or to a search.
--
-- An offer is a stamp and then a vector as text. The stamp names the collection and its version, so
-- an offer from an outdated encoder is passed over, and SQL embeds the points instead.
-- An offer for a row starts with the SHA-256 of the row's points and weights. It waits for the
-- trigger in one of 64 settings, which last until the transaction ends.

CREATE OR REPLACE FUNCTION slosh._stamp(collection slosh.collections)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT ':' || collection.id::text || ':' || collection.version::text || ':'
$$;

-- What a client needs to embed for a set column, or no row if it has no collection. A row follows
-- for each array, unless the client has them already under the stamp `known`.
CREATE OR REPLACE FUNCTION slosh._column_encoder(source regclass, declared text, known text)
RETURNS TABLE (stamp text, name text, settings text, array_name text, numbers bytea)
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
    stamp := slosh._stamp(collection);
    name := followed;
    settings := json_build_array(collection.dim, collection.normalize, collection.embedding, collection.unit);
    RETURN NEXT;
    IF stamp <> known THEN
        FOR array_name, numbers IN
            SELECT a.name, array_send(a.numbers) FROM slosh.collection_arrays a WHERE a.collection_id = target
        LOOP
            RETURN NEXT;
        END LOOP;
    END IF;
END $$;

-- Any role can make an offer, and a vector of another length would fail everyone's searches.
CREATE OR REPLACE FUNCTION slosh._fits(collection slosh.collections, offered vector)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN vector_dims(offered) = cardinality(slosh._array(collection.id, 'origin'))
        AND vector_norm(offered) <= 1e17;
END $$;

CREATE OR REPLACE FUNCTION slosh._offer_setting(digest text)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT 'slosh.offers_' || (get_byte(decode(left(digest, 2), 'hex'), 0) % 64)::text
$$;

-- Keeps offers for the trigger. Each ends in a semicolon. A full setting forgets its oldest.
CREATE OR REPLACE FUNCTION slosh._offer(offers text)
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    offer text;
    setting text;
    kept text;
BEGIN
    FOREACH offer IN ARRAY string_to_array(offers, ';') LOOP
        CONTINUE WHEN offer = '';
        setting := slosh._offer_setting(offer);
        kept := concat(current_setting(setting, true), offer, ';');
        kept := set_config(
            setting, CASE WHEN octet_length(kept) > 600000 THEN right(kept, 500000) ELSE kept END, true);
    END LOOP;
    RETURN set_config('slosh.has_offers', 'on', true) = 'on';
END $$;

-- Removes an offer from its setting, and returns its numbers, or NULL if there is none.
CREATE OR REPLACE FUNCTION slosh._pop_offer(digest text, stamp text)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    setting text := slosh._offer_setting(digest);
    kept text := current_setting(setting, true);
    numbers text := nullif(split_part(split_part(kept, digest || stamp, 2), ';', 1), '');
BEGIN
    IF numbers IS NOT NULL THEN
        -- Rows with equal points have an offer each, so only one goes.
        kept := set_config(setting, overlay(
            kept PLACING '' FROM strpos(kept, digest || stamp)
            FOR octet_length(digest || stamp || numbers) + 1), true);
    END IF;
    RETURN numbers;
END $$;

-- A collection's first set changes its stamp. Offers for the rest of that statement were made before
-- there was an origin, so they are whole embeddings in float8. This lets them count.
CREATE OR REPLACE FUNCTION slosh._carry_offers(before slosh.collections, after slosh.collections)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF before.unit IS NULL THEN
        PERFORM set_config('slosh.carried', slosh._stamp(after) || slosh._stamp(before), true);
    END IF;
END $$;

-- The vector that was offered for these very points and weights, or NULL. An empty collection takes
-- none: its first set fixes the origin, and SQL alone computes that.
CREATE OR REPLACE FUNCTION slosh._take_offer(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS vector LANGUAGE plpgsql AS $$
DECLARE
    stamp text;
    digest text;
    numbers text;
    embedding float8[];
    offered vector;
BEGIN
    IF current_setting('slosh.has_offers', true) IS DISTINCT FROM 'on' OR collection.unit IS NULL THEN
        RETURN NULL;
    ELSIF slosh._is_empty(collection.id) THEN
        -- So that slosh._start_over looks too.
        PERFORM set_config('slosh.has_sets', '', true);
        RETURN NULL;
    END IF;
    stamp := slosh._stamp(collection);
    digest := encode(sha256(array_send(points) || coalesce(array_send(weights), '')), 'hex');
    numbers := slosh._pop_offer(digest, stamp);
    IF numbers IS NOT NULL THEN
        offered := numbers;
    ELSIF starts_with(current_setting('slosh.carried', true), stamp) THEN
        embedding := slosh._pop_offer(digest, substr(current_setting('slosh.carried'), length(stamp) + 1));
        IF cardinality(embedding) = cardinality(slosh._array(collection.id, 'origin')) THEN
            offered := slosh._stored_form(collection.id, collection.unit, embedding, subject);
        END IF;
    END IF;
    IF offered IS NULL OR slosh._fits(collection, offered) IS NOT TRUE THEN
        RETURN NULL;
    END IF;
    PERFORM slosh._check_set(collection, points, weights, subject);
    RETURN offered;
END $$;
