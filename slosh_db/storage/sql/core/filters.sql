-- Filters become jsonpath, which the GIN index serves and static SQL takes as a parameter.
-- Python and the CLI call this too, so a filter has one meaning.

CREATE OR REPLACE FUNCTION slosh._filter(filter jsonb)
RETURNS jsonpath LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF filter IS NULL OR filter = '{}' THEN
        RETURN NULL;
    END IF;
    PERFORM slosh._check_object(filter, 'a filter');
    RETURN format('strict $ ? (%s)', slosh._conditions(filter, 1))::jsonpath;
END $$;

-- Joins terms in groups of 100, which keeps a long list from nesting deeply in the parser.
CREATE OR REPLACE FUNCTION slosh._joined(terms text[], operator text)
RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF terms = '{}' THEN
        RETURN CASE operator WHEN ' && ' THEN '1 == 1' ELSE '1 == 0' END;
    ELSIF cardinality(terms) > 100 THEN
        terms := ARRAY(
            SELECT '(' || string_agg(term, operator) || ')'
            FROM unnest(terms) WITH ORDINALITY AS t (term, i) GROUP BY i / 100);
    END IF;
    RETURN '(' || array_to_string(terms, operator) || ')';
END $$;

CREATE OR REPLACE FUNCTION slosh._conditions(filter jsonb, depth integer)
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    terms text[] := '{}';
    field text;
    test jsonb;
BEGIN
    IF depth > 32 THEN
        PERFORM slosh._refuse('a filter may nest at most 32 levels deep');
    ELSIF jsonb_typeof(filter) <> 'object' THEN
        PERFORM slosh._refuse('a filter must be a JSON object');
    END IF;
    FOR field, test IN SELECT * FROM jsonb_each(filter) LOOP
        IF field IN ('$and', '$or') THEN
            IF jsonb_typeof(test) <> 'array' THEN
                PERFORM slosh._refuse('%s takes a list of filters', field);
            END IF;
            terms := terms || slosh._joined(
                ARRAY(SELECT slosh._conditions(f, depth + 1) FROM jsonb_array_elements(test) f),
                CASE field WHEN '$and' THEN ' && ' ELSE ' || ' END);
        ELSIF field = '$not' THEN
            terms := terms || slosh._negation(slosh._conditions(test, depth + 1));
        ELSIF starts_with(field, '$') THEN
            PERFORM slosh._refuse('expected a field, $and, $or or $not, not %s', slosh._quoted(field));
        ELSE
            terms := terms || slosh._field_test('@.' || to_json(field), test);
        END IF;
    END LOOP;
    RETURN slosh._joined(terms, ' && ');
END $$;

-- A test of a missing field is unknown, and so is its negation. exists($ ? (...)) is true or false.
CREATE OR REPLACE FUNCTION slosh._negation(condition text)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT '!(exists($ ? (' || condition || ')))'
$$;

-- `test` is an object of operators, or else a value to equal.
CREATE OR REPLACE FUNCTION slosh._field_test(path text, test jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF jsonb_typeof(test) = 'object'
       AND EXISTS (SELECT FROM jsonb_object_keys(test) name WHERE starts_with(name, '$'))
    THEN
        RETURN slosh._joined(
            ARRAY(SELECT slosh._comparison(path, t.key, t.value) FROM jsonb_each(test) t), ' && ');
    END IF;
    RETURN slosh._equality(path, test);
END $$;

CREATE OR REPLACE FUNCTION slosh._comparison(path text, operator text, value jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    sign text := '{"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}'::jsonb ->> operator;
    kind text := jsonb_typeof(value);
BEGIN
    IF sign IS NOT NULL THEN
        IF kind NOT IN ('number', 'string') THEN
            PERFORM slosh._refuse('%s takes a number or text', operator);
        END IF;
        RETURN format('%s %s %s', path, sign, value);
    ELSIF operator = '$eq' THEN
        RETURN slosh._equality(path, value);
    ELSIF operator = '$ne' THEN
        RETURN slosh._negation(slosh._equality(path, value));
    ELSIF operator = '$not' THEN
        RETURN slosh._negation(slosh._field_test(path, value));
    ELSIF operator = '$contains' THEN
        RETURN format('exists(%s[*] ? (%s))', path, slosh._equality('@', value));
    ELSIF operator IN ('$in', '$nin') AND kind <> 'array' THEN
        PERFORM slosh._refuse('%s takes a list', operator);
    ELSIF operator = '$in' THEN
        RETURN slosh._joined(
            ARRAY(SELECT slosh._equality(path, v) FROM jsonb_array_elements(value) v), ' || ');
    ELSIF operator = '$nin' THEN
        RETURN slosh._negation(slosh._comparison(path, '$in', value));
    ELSIF operator <> '$exists' THEN
        PERFORM slosh._refuse(
            '%s is not one of $eq, $ne, $in, $nin, $gt, $gte, $lt, $lte, $exists, $contains, $not',
            slosh._quoted(operator));
    ELSIF kind <> 'boolean' THEN
        PERFORM slosh._refuse('$exists takes true or false');
    END IF;
    RETURN format(
        '%s(exists($ ? (exists(%s))))', CASE WHEN value::boolean THEN '' ELSE '!' END, path);
END $$;

-- jsonpath compares only scalars, so lists and objects are compared part by part.
CREATE OR REPLACE FUNCTION slosh._equality(path text, value jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF jsonb_typeof(value) = 'array' THEN
        RETURN slosh._joined(
            format('%s.size() == %s', path, jsonb_array_length(value)) || ARRAY(
                SELECT slosh._equality(format('%s[%s]', path, i - 1), item)
                FROM jsonb_array_elements(value) WITH ORDINALITY AS e (item, i)),
            ' && ');
    ELSIF jsonb_typeof(value) = 'object' THEN
        RETURN slosh._joined(
            format('!(exists(%s.keyvalue() ? (%s)))', path, slosh._joined(
                ARRAY(SELECT '@.key != ' || to_json(name) FROM jsonb_object_keys(value) name),
                ' && '))
            || ARRAY(
                SELECT slosh._equality(path || '.' || to_json(f.key), f.value)
                FROM jsonb_each(_equality.value) f),
            ' && ');
    END IF;
    RETURN format('%s == %s', path, value);
END $$;
