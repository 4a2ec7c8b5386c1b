-- A collection that was emptied may be filled with data from far away, for which the old origin
-- would waste float32's digits. So its next write may count as its first.

CREATE OR REPLACE FUNCTION slosh._is_empty(collection_id integer)
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    -- Asked once in a transaction: after a mass delete, each look steps over all the dead rows.
    IF current_setting('slosh.has_sets', true) = collection_id::text THEN
        RETURN false;
    END IF;
    PERFORM FROM slosh.sets s WHERE s.collection_id = _is_empty.collection_id LIMIT 1;
    IF NOT FOUND THEN
        RETURN true;
    END IF;
    PERFORM set_config('slosh.has_sets', collection_id::text, true);
    RETURN false;
END $$;

-- Forgets the origin and the index if there are no sets, unless the index would still serve a set
-- with this `embedding`. Returns whether it did. It never waits for another writer.
CREATE OR REPLACE FUNCTION slosh._start_over(collection slosh.collections, embedding float8[])
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    usual_radius float8;
BEGIN
    IF NOT slosh._is_empty(collection.id) OR row_security_active('slosh.sets')
           AND slosh._restricted(collection.id)
    THEN
        RETURN false;
    END IF;
    SELECT (SELECT max(r::float8) FROM jsonb_path_query(i.calibration, '$[*].median_radius') r)
    INTO usual_radius FROM slosh.indexes i WHERE i.id = collection.index_id;
    IF 1000 * usual_radius * collection.unit > (
           SELECT max(abs(x - origin))
           FROM unnest(embedding, slosh._array(collection.id, 'origin')) AS numbers (x, origin))
       OR current_setting('transaction_isolation') <> 'read committed'
       OR NOT pg_try_advisory_xact_lock_shared(slosh._lock_class('rebuild'), collection.id)
       OR NOT pg_try_advisory_xact_lock(slosh._lock_class('write'), collection.id)
       OR NOT pg_try_advisory_xact_lock(slosh._lock_class('cleanup'), collection.id)
       OR NOT slosh._is_empty(collection.id)
    THEN
        RETURN false;
    END IF;
    UPDATE slosh.collections c SET unit = NULL, index_id = NULL, fitted_on = NULL, version = DEFAULT
    WHERE c.id = collection.id;
    DELETE FROM slosh.collection_arrays a WHERE a.collection_id = collection.id AND a.name = 'origin';
    PERFORM slosh._delete_indexes(collection.id, NULL);
    RETURN true;
END $$;
