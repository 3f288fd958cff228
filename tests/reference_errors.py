"""L2 errors of the paper's two examples, from DOLFINx 0.11 with Basix's built-ins and MUMPS.

The mesh is n³ cubes, each cut into six tetrahedra around its main diagonal. Data and errors were
integrated at degree 2k + 8. The DoF counts include the boundary and the pressure.
"""

import pytest

REFERENCE = {
    ("mixed-poisson", 1, 2): (408, {"u": 4.042861e-01, "p": 1.790534e-01}),
    ("mixed-poisson", 1, 4): (2976, {"u": 1.297824e-01, "p": 9.596397e-02}),
    ("mixed-poisson", 2, 2): (1200, {"u": 1.172214e-01, "p": 6.299036e-02}),
    ("mixed-poisson", 2, 4): (9024, {"u": 1.778976e-02, "p": 1.725567e-02}),
    ("mixed-poisson", 3, 2): (2640, {"u": 2.822770e-02, "p": 1.769490e-02}),
    ("mixed-poisson", 3, 4): (20160, {"u": 2.033053e-03, "p": 2.441522e-03}),
    ("mixed-poisson", 4, 2): (4920, {"u": 5.627275e-03, "p": 4.123435e-03}),
    ("mixed-poisson", 4, 4): (37920, {"u": 1.985835e-04, "p": 2.841337e-04}),
    ("maxwell", 1, 2): (196, {"E": 3.384919e-03, "curl_E": 2.165777e-02}),
    ("maxwell", 1, 4): (1208, {"E": 1.051931e-03, "curl_E": 1.200743e-02}),
    ("maxwell", 2, 2): (654, {"E": 7.229502e-04, "curl_E": 7.151844e-03}),
    ("maxwell", 2, 4): (4404, {"E": 1.001223e-04, "curl_E": 1.990445e-03}),
    ("maxwell", 3, 2): (1544, {"E": 1.446186e-04, "curl_E": 1.656392e-03}),
    ("maxwell", 3, 4): (10864, {"E": 9.743312e-06, "curl_E": 2.264422e-04}),
    ("maxwell", 4, 2): (3010, {"E": 2.174115e-05, "curl_E": 2.949143e-04}),
    ("maxwell", 4, 4): (21740, {"E": 7.307666e-07, "curl_E": 1.988060e-05}),
}


def check(records, count=8):
    assert len(records) == count
    for record in records:
        dofs, errors = REFERENCE[record["problem"], record["degree"], record["n"]]
        assert record["dofs"] == dofs
        assert record["errors"] == pytest.approx(errors, rel=1e-5, abs=0)
