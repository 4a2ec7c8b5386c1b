-- The one rule for when a collection needs a refit, a new index, or other fields indexed. Python's
-- writes, `info`, the ORMs' background thread and `if_needed` all ask it.

-- Counts all sets, also those that the role may not see, and those stored since the index was built
-- and since the embedding learned. The manual says that such counts are no secret.
CREATE OR REPLACE FUNCTION slosh._counts(
    collection_id integer, OUT size bigint, OUT indexed bigint, OUT since_build bigint, OUT since_fit bigint
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    built timestamptz;
    fitted timestamptz;
BEGIN
    SELECT i.size, i.built_at, coalesce(c.fitted_at, '-infinity') INTO indexed, built, fitted
    FROM slosh.collections c LEFT JOIN slosh.indexes i ON i.id = c.index_id WHERE c.id = collection_id;
    SELECT count(*), count(*) FILTER (WHERE s.stored_at > built), count(*) FILTER (WHERE s.stored_at > fitted)
    INTO size, since_build, since_fit FROM slosh.sets s WHERE s.collection_id = collection_id;
END $$;

-- Of the `known` sets of a build or a fit, how many have made way for the `fresh` ones.
CREATE OR REPLACE FUNCTION slosh._replaced(known bigint, size bigint, fresh bigint)
RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT least(fresh, coalesce(known, 0) - (size - fresh))
$$;

-- Each is due when the sets have doubled, or when a third of them have been replaced. An index also
-- is when three quarters have gone. `learns` says whether the caller could refit the embedding.
CREATE OR REPLACE FUNCTION slosh._due(
    collection slosh.collections, learns boolean,
    OUT size bigint, OUT refit boolean, OUT rebuild boolean, OUT fields boolean, OUT replaced bigint
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    counts record := slosh._counts(collection.id);
    -- A few changes to a tiny collection should not change all its distances.
    many bigint := greatest(10, ceil(counts.size::float8 / {REPLACED_SHARE}));
BEGIN
    size := counts.size;
    replaced := slosh._replaced(collection.fitted_on, size, counts.since_fit);
    refit := learns AND (size >= greatest(2, 2 * collection.fitted_on) OR replaced >= many);
    IF NOT refit THEN
        replaced := slosh._replaced(counts.indexed, size, counts.since_build);
    END IF;
    rebuild := size >= greatest({SMALLEST_INDEXED}, 2 * counts.indexed)
        OR slosh._replaced(counts.indexed, size, counts.since_build) >= many
        OR coalesce(size BETWEEN 1 AND counts.indexed / 4, false);
    fields := slosh._wanted_fields(collection) <> collection.indexed_fields;
END $$;

CREATE OR REPLACE FUNCTION slosh._learns_in_sql(settings jsonb)
RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT settings ->> 'kind' IN ('Whitening', 'VLAD', 'Coverage')
        AND slosh._python_only_part(settings) IS NULL
$$;
