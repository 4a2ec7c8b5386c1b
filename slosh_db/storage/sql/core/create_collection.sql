-- Creating a collection. The options and the errors are those of slosh_db/catalog/definition.py.

-- Text as Python shows it in a message.
CREATE OR REPLACE FUNCTION slosh._shown(value text)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT coalesce('''' || substring(slosh._quoted(value) FROM '^"(.*)"$') || '''', 'None')
$$;

CREATE OR REPLACE FUNCTION slosh._check_choice(option text, value text, choices text[])
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF value <> ALL (choices) THEN
        PERFORM slosh._refuse(
            '%s must be one of %s, not %s',
            option, array_to_string(choices, ', '), slosh._shown(value));
    END IF;
END $$;

-- An existing collection must agree with each option that is given.
CREATE OR REPLACE FUNCTION slosh._check_agrees(
    existing slosh.collections, dim integer, mode text, preset text, fields text[]
) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM slosh._refuse(
        'collection %s exists with %s=%s, not %s',
        slosh._quoted(existing.name), option, stored, given)
    FROM (VALUES
        ('dim', existing.dim::text, dim::text, true),
        ('preset', slosh._shown(existing.preset), slosh._shown(nullif(preset, 'none')),
         preset IS NOT NULL),
        ('normalize', slosh._shown(existing.normalize), slosh._shown(mode), mode IS NOT NULL),
        ('fields', to_json(slosh._wanted_fields(existing))::text, to_json(fields)::text, fields IS NOT NULL)
    ) AS options (option, stored, given, is_given)
    WHERE is_given AND given <> stored;
END $$;

CREATE OR REPLACE FUNCTION slosh.create_collection(
    name text, dim integer, "normalize" text DEFAULT NULL, preset text DEFAULT NULL,
    exist_ok boolean DEFAULT false, fields text[] DEFAULT NULL
) RETURNS boolean LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    chosen text := nullif(preset, 'none');
    family jsonb := CASE chosen WHEN 'parts' THEN '{"kind": "Postings", "seed": 0}'
        WHEN 'tokens' THEN '{"kind": "Signatures", "seed": 0}'
        ELSE '{"kind": "KMeans", "seed": 0, "buckets": 0, "sketch": 0}' END;
    settings jsonb;
    existing slosh.collections;
    created integer;
    drawn record;
BEGIN
    IF name IS NULL THEN
        PERFORM slosh._refuse('a collection''s name must be text, not NULL');
    ELSIF octet_length(name) NOT BETWEEN 1 AND {NAME_BYTES} THEN
        PERFORM slosh._refuse(
            'a collection''s name must have 1 to {NAME_BYTES} bytes, not %s', octet_length(name)::text);
    ELSIF (dim BETWEEN 1 AND {DIM}) IS NOT TRUE THEN
        PERFORM slosh._refuse(
            'dim must be a whole number from 1 to {DIM}, not %s', coalesce(dim::text, 'NULL'));
    END IF;
    PERFORM slosh._check_choice('preset', chosen, '{shapes,rotated-shapes,features,tracks,parts,tokens}'),
            slosh._check_choice('normalize', "normalize", '{center,unit,lonlat,cosine}');
    settings := slosh._preset_embedding(chosen, dim, "normalize");
    "normalize" := coalesce("normalize", CASE chosen WHEN 'tokens' THEN 'cosine' END);
    fields := slosh._checked_fields(fields);

    -- Looking first needs no right to write. Another session may take the name, or drop it,
    -- meanwhile.
    WHILE created IS NULL LOOP
        SELECT * INTO existing FROM slosh.collections c WHERE c.name = name;
        IF FOUND AND exist_ok THEN
            PERFORM slosh._check_agrees(existing, dim, "normalize", preset, fields);
            RETURN false;
        ELSIF FOUND THEN
            RAISE duplicate_object USING
                MESSAGE = format('collection %s already exists', slosh._quoted(name));
        END IF;
        INSERT INTO slosh.collections AS c (
            name, dim, "normalize", preset, embedding, hashing, fields, indexed_fields)
        VALUES (name, dim, "normalize", chosen, settings, family, fields, coalesce(fields, '{}'))
        ON CONFLICT DO NOTHING RETURNING c.id INTO created;
    END LOOP;

    FOR drawn IN SELECT * FROM slosh._drawn_arrays(settings) LOOP
        PERFORM slosh._store_array(created, drawn.name, drawn.numbers);
    END LOOP;
    RETURN true;
END $$;

COMMENT ON FUNCTION slosh.create_collection(text, integer, text, text, boolean, text[]) IS
    'Creates a collection for points of dim coordinates, and returns whether it did. With '
    'exist_ok, one of that name is kept if it agrees with the options that are given. fields are '
    'the metadata fields to index for filters. NORMALIZE is a keyword of SQL, so the name of that '
    'argument needs double quotes.';
