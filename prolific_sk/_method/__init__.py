"""The paper's method. ``PROLIFICTest.fit`` in ``prolific`` takes the steps of its Algorithm 1:

1. ``fpca`` fits the mean, and finds the eigenfunctions of what it leaves.
2. ``projection`` projects every curve on them.
3. ``covariance`` and ``mixed_fit`` give each projection a mixed model that is smooth in the day.
4. ``nulls`` tests carryover and then treatment in each direction. The paper's null is spectral; the
   default permutes the score ``statistics``. ``two_stage`` has the rule that joins the two tests.
5. ``two_stage`` combines the directions and channels, and ``comparison`` the arms.

``results`` shows what was found. ``mixed_model`` is step 3 as an estimator, ``search`` runs several
settings, and ``competitor`` is the test that the paper compares with.
"""
