-- Local geometry. LocalGeometry._embed in slosh_db/embedding/shape/geometry.py lists the steps.
-- A grid is one vector, with its last axis running fastest.

-- The mass at each node of the lattice.
CREATE OR REPLACE FUNCTION slosh._density(points float8[], mass float8[], lattice float8[])
RETURNS vector LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    side integer := cardinality(lattice);
    low float8 := lattice[1];
    per_unit float8 := (side - 1) / (lattice[side] - low);
    top float8 := side - 1 - 1e-9;
    solid boolean := array_length(points, 2) = 3;
    -- How far apart two nodes are in the grid that are next to each other along y, and along x.
    dy integer := CASE WHEN solid THEN side ELSE 1 END;
    dx integer := side * dy;
    density float8[] := array_fill(0::float8, ARRAY[side * dx]);
    xs float8[];
    ys float8[];
    zs float8[];
    shares float8[];
    x float8;
    y float8;
    z float8 := 0;
    w float8;
    at integer;
BEGIN
    SELECT s.xs, s.ys, s.zs, s.shares INTO xs, ys, zs, shares
    FROM slosh._standardized(points, mass) s;
    FOR i IN 1..cardinality(shares) LOOP
        x := greatest(0, least(top, (xs[i] - low) * per_unit));
        y := greatest(0, least(top, (ys[i] - low) * per_unit));
        IF solid THEN
            z := greatest(0, least(top, (zs[i] - low) * per_unit));
        END IF;
        at := floor(x) * dx + floor(y) * dy + floor(z) + 1;
        x := x - floor(x);
        y := y - floor(y);
        -- The four nodes around the point in the layer below it, and in 3-D in the layer above.
        w := shares[i] * (1 - z + floor(z));
        FOR node IN at..at + solid::integer LOOP
            density[node] := density[node] + w * (1 - x) * (1 - y);
            density[node + dy] := density[node + dy] + w * (1 - x) * y;
            density[node + dx] := density[node + dx] + w * x * (1 - y);
            density[node + dx + dy] := density[node + dx + dy] + w * x * y;
            w := shares[i] - w;
        END LOOP;
    END LOOP;
    RETURN density;
END $$;

-- Applies the filters along a grid's last axis, which is given as its lines. The result has the new
-- axis first, so one turn for each axis brings back their order.
CREATE OR REPLACE FUNCTION slosh._filtered(lines vector[], filters vector[])
RETURNS vector LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(SELECT inner_product(unnest(lines), filter) FROM unnest(filters) filter);
END $$;

-- Each probe's moments up to the second. The powers of x count fastest, and those of the last axis
-- slowest: in 2-D they are 1, x, xx, y, xy, yy.
CREATE OR REPLACE FUNCTION slosh._moments(density vector, dim integer, filters float8[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    probes integer := array_length(filters, 2);
    side integer := array_length(filters, 3);
    rows vector[] := slosh._pieces(slosh._flat(filters)::vector, side);
    grids vector[] := ARRAY[density];
    degrees integer[] := '{0}';
BEGIN
    FOR axis IN 1..dim LOOP
        SELECT array_agg(slosh._filtered(lines, rows[power * probes + 1:(power + 1) * probes])),
               array_agg(degree + power)
        INTO grids, degrees
        FROM (
            SELECT lines, degree, generate_series(0, 2 - degree)
            FROM (SELECT slosh._pieces(unnest(grids), side), unnest(degrees) OFFSET 0)
                AS t (lines, degree)
        ) AS t (lines, degree, power);
    END LOOP;
    RETURN grids;
END $$;

-- A grid over the probes for each feature.
CREATE OR REPLACE FUNCTION slosh._probe_features(moments vector[], dim integer)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    per_axis float8 := 1 / sqrt(dim);
    per_pair float8 := sqrt(2::float8);
BEGIN
    RETURN slosh._transposed(ARRAY(
        SELECT CASE dim
            WHEN 2 THEN ARRAY[lean * x, lean * y, k * per_axis * (xx - yy), k * per_pair * xy]
            ELSE ARRAY[
                lean * x, lean * y, lean * z,
                k * per_axis * (xx - yy), k * per_axis * (xx - zz), k * per_axis * (yy - zz),
                k * per_pair * xy, k * per_pair * xz, k * per_pair * yz] END::vector
        FROM (
            SELECT *, 1.5 * strength AS lean, 4 * strength / (xx + yy + coalesce(zz, 0) + 0.05) AS k
            FROM (
                SELECT m / sqrt(sqrt(total)) AS strength,
                       x / total AS x, y / total AS y, z / total AS z,
                       (xx - x * x / total) / total AS xx, (xy - x * y / total) / total AS xy,
                       (yy - y * y / total) / total AS yy, (xz - x * z / total) / total AS xz,
                       (yz - y * z / total) / total AS yz, (zz - z * z / total) / total AS zz
                FROM (
                    SELECT unnest(moments[1]::real[])::float8, unnest(moments[2]::real[])::float8,
                           unnest(moments[3]::real[])::float8, unnest(moments[4]::real[])::float8,
                           unnest(moments[5]::real[])::float8, unnest(moments[6]::real[])::float8,
                           unnest(moments[7]::real[])::float8, unnest(moments[8]::real[])::float8,
                           unnest(moments[9]::real[])::float8, unnest(moments[10]::real[])::float8
                ) AS sums (m, x, xx, y, xy, yy, z, xz, yz, zz),
                LATERAL (SELECT m + 1e-4) AS t (total)
                OFFSET 0
            ) covariances OFFSET 0
        ) probes));
END $$;

CREATE OR REPLACE FUNCTION slosh._local_geometry(
    points float8[], mass float8[], lattice float8[], filters float8[], windows float8[]
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    dim integer := array_length(points, 2);
    features vector[] := slosh._probe_features(
        slosh._moments(slosh._density(points, mass, lattice), dim, filters), dim);
    channels vector[] := ARRAY(
        SELECT ARRAY(SELECT greatest(unnest(feature::real[]), 0))::vector
        FROM unnest(features) feature);
    regions vector[] := slosh._as_vectors(windows);
    roots float8[];
    norm float8;
BEGIN
    channels := channels || ARRAY(SELECT unnest(channels) - unnest(features));
    FOR axis IN 1..dim LOOP
        channels := ARRAY(
            SELECT slosh._filtered(
                slosh._pieces(unnest(channels), array_length(windows, 2)), regions));
    END LOOP;
    SELECT array_agg(root), sqrt(sum(root * root)) + 1e-12 INTO roots, norm
    FROM (SELECT sqrt(unnest(c::real[]) + 1e-4::float8) - 0.01 FROM unnest(channels) c) AS t (root);
    RETURN ARRAY(SELECT unnest(roots) / norm);
END $$;
