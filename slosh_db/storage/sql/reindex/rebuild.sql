-- How a new index, or what an embedding has learned anew, goes live while the rest goes on.
-- slosh_db/maintain/index/rebuild.py does the same from Python.

-- Makes `changed` the live collection. Writers are shut out, and wait until the commit.
CREATE OR REPLACE FUNCTION slosh._switch(changed slosh.collections, count bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    -- Citus has no snapshot across nodes, and much to delete would keep the writers waiting.
    -- The next call deletes it then.
    delete_now boolean := NOT slosh._distributed() AND count <= 200000;
BEGIN
    UPDATE slosh.collections c
    SET index_id = changed.index_id, generation = changed.generation, version = DEFAULT,
        -- A first write may have fixed these meanwhile.
        unit = coalesce(changed.unit, c.unit), fitted_on = coalesce(changed.fitted_on, c.fitted_on),
        fitted_at = greatest(changed.fitted_at, c.fitted_at)
    WHERE c.id = changed.id;
    PERFORM slosh._switch_fields(changed.id, changed.fields, changed.indexed_fields);
    IF changed.index_id IS NULL THEN
        PERFORM pg_advisory_xact_lock(slosh._lock_class('cleanup'), changed.id);
        PERFORM slosh._delete_indexes(changed.id, NULL);
    END IF;
    IF delete_now THEN
        PERFORM slosh._clean_up(changed.id);
    END IF;
END $$;

-- Learns if `learn`, builds if `indexed`, catches up and switches. It needs the rebuild lock.
CREATE OR REPLACE FUNCTION slosh._rebuild(
    live slosh.collections, count bigint, learn boolean, indexed boolean, patience float8
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    changed slosh.collections := live;
    refitted boolean;
    added_fields text[];
    tree record := slosh._train_index(live, 0);
    radii vector[];
    backlog record;
BEGIN
    IF learn THEN
        changed := slosh._refit(live, count);
    END IF;
    refitted := changed.generation <> live.generation;
    changed.indexed_fields := slosh._wanted_fields(live);
    added_fields := ARRAY(SELECT unnest(changed.indexed_fields) EXCEPT SELECT unnest(live.indexed_fields));
    PERFORM slosh._index_fields(live.id, added_fields, NULL);
    IF indexed AND live.hashing ->> 'kind' <> 'KMeans' THEN
        SELECT * INTO changed.index_id, radii FROM slosh._build_part_index(changed);
    ELSIF indexed THEN
        tree := slosh._train_index(changed, count);
        changed.index_id := slosh._build_index(changed, tree);
    END IF;
    PERFORM slosh._delete_leftovers(live);

    FOR round IN 1..6 LOOP
        -- A set takes far longer to embed than to hash.
        backlog := slosh._next_backlog(
            live.id, round, CASE WHEN refitted THEN 50 ELSE {SHORT_BACKLOG} END, patience);
        IF refitted THEN
            PERFORM slosh._embed_sets(changed, backlog.keys);
        END IF;
        PERFORM slosh._index_fields(live.id, added_fields, backlog.keys);
        IF tree.center IS NOT NULL THEN
            PERFORM slosh._delete_bucket_rows(changed.index_id, backlog.keys);
            PERFORM slosh._index_sets(changed, changed.index_id, backlog.keys, tree);
        ELSIF radii IS NOT NULL THEN
            PERFORM slosh._delete_bucket_rows(changed.index_id, backlog.keys);
            PERFORM slosh._post_sets(changed, changed.index_id, backlog.keys, radii);
        END IF;
        EXIT WHEN backlog.last;
    END LOOP;
    PERFORM slosh._switch(changed, count);
END $$;

CREATE OR REPLACE FUNCTION slosh._reindex(collection_id integer, if_needed boolean, fields text[])
RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    patience float8 := CASE WHEN if_needed THEN {PATIENCE_SECONDS} END;
    collection slosh.collections;
    family text;
    due record;
    learn boolean;
    buildable boolean;
BEGIN
    -- The second look is under the lock, as another rebuild may have ended meanwhile.
    FOR look IN 1..2 LOOP
        SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
        IF NOT FOUND THEN
            RAISE no_data_found USING MESSAGE = 'the collection has been dropped';
        END IF;
        collection.fields := coalesce(fields, collection.fields);
        family := collection.hashing ->> 'kind';
        buildable := family IN ('KMeans', 'Postings', 'Signatures');
        due := slosh._due(collection, slosh._learns_in_sql(collection.embedding));
        -- Python learns at its first write. SQL does at its first reindex, even a plain one.
        learn := due.refit AND (if_needed OR collection.fitted_on IS NULL);

        IF if_needed AND NOT (buildable AND (due.rebuild OR due.fields OR learn)) THEN
            PERFORM slosh._delete_leftovers(collection), slosh._remember_fields(collection_id, fields);
            RETURN false;
        ELSIF NOT buildable THEN
            RAISE feature_not_supported USING
                MESSAGE = format(
                    'collection %s cannot be reindexed in SQL, as it uses %s hashing',
                    slosh._quoted(collection.name), family),
                HINT = 'Use slosh reindex or the Python API.';
        ELSIF look = 1 THEN
            PERFORM slosh._begin_rebuild(collection_id, patience);
        END IF;
    END LOOP;
    PERFORM slosh._rebuild(
        collection, due.size, learn, due.rebuild OR collection.index_id IS NOT NULL OR NOT if_needed,
        patience);
    RETURN true;
EXCEPTION WHEN lock_not_available THEN
    IF NOT if_needed THEN
        RAISE;
    END IF;
    RAISE WARNING '% was not reindexed: a writer or another rebuild is taking long',
        slosh._quoted(collection.name);
    RETURN false;
END $$;

-- Row-level security may hide sets from the caller, and an index needs all. It shows none of them.
-- This function cannot tell who called it, so a caller with more rights than its session, as in a
-- SECURITY DEFINER function, shows them by leaving a ticket.
CREATE OR REPLACE FUNCTION slosh._reindex_as_owner(collection_id integer, if_needed boolean)
RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM slosh.backlog b WHERE b.collection_id = -abs(_reindex_as_owner.collection_id);
    IF NOT (FOUND OR slosh._session_may('INSERT', 'slosh.buckets')) THEN
        RAISE insufficient_privilege USING MESSAGE = 'call slosh.reindex instead';
    END IF;
    RETURN slosh._reindex(collection_id, if_needed, NULL);
END $$;

CREATE OR REPLACE FUNCTION slosh.reindex(
    collection text, if_needed boolean DEFAULT false, fields text[] DEFAULT NULL
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
BEGIN
    if_needed := coalesce(if_needed, false);
    IF fields IS NOT NULL THEN
        PERFORM slosh._check_unrestricted(collection, 'choosing its fields');
    END IF;
    IF fields IS NOT NULL OR NOT row_security_active('slosh.sets') THEN
        RETURN slosh._reindex(target, if_needed, slosh._checked_fields(fields));
    ELSIF NOT has_table_privilege('slosh.buckets', 'INSERT') THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'slosh.reindex needs the right to insert into slosh.buckets';
    ELSIF NOT slosh._session_may('INSERT', 'slosh.buckets') THEN
        INSERT INTO slosh.backlog (collection_id, keys) VALUES (-target, '{}');
    END IF;
    RETURN slosh._reindex_as_owner(target, if_needed);
END $$;

COMMENT ON FUNCTION slosh.reindex(text, boolean, text[]) IS
    'Builds a new index while searches and writes go on, and returns whether it did anything. With '
    'if_needed it builds only at 1,000 sets, and when they have doubled or a third are replaced; an '
    'embedding that learns then does so again. fields are the metadata fields to index from now on. '
    'Writers wait from the end of the call until the commit.';
