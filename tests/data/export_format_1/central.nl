g3 1 1 0	# problem central
 15 12 1 0 9 	# vars, constraints, objectives, ranges, eqns
 0 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 0 12 0 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 31 12 	# nonzeros in Jacobian, obj. gradient
 22 23	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
C0
n0
C1
n0
C2
n0
C3
n0
C4
n0
C5
n0
C6
n0
C7
n0
C8
n0
C9
n0
C10
n0
C11
n0
O0 0
o54
12
o2
n0.1
o5
o0
v0
n-1.0
n2.0
o2
n0.1
o5
o0
v1
o2
n-1
v0
n2.0
o2
n0.1
o5
o0
v2
o2
n-1
v1
n2.0
o5
o0
v3
n-2.0
n2.0
o5
o0
v4
n-2.0
n2.0
o5
o0
v5
n-2.0
n2.0
o2
n0.1
o5
o0
v6
n-1.0
n2.0
o2
n0.1
o5
o0
v7
o2
n-1
v6
n2.0
o2
n0.1
o5
o0
v8
o2
n-1
v7
n2.0
o5
o0
v9
n-1.5
n2.0
o5
o0
v10
n-1.5
n2.0
o5
o0
v11
n-1.5
n2.0
x15
0 2.355766062581674
1 2.0000799806050904
2 1.7636237553669245
3 3.7046716874649968
4 2.9318740707871016
5 2.4812141554049623
6 0.644233936782931
7 0.9999200189582734
8 1.2363762450201947
9 3.6395202231252552
10 3.008798457074925
11 2.3281845517371487
12 3.70467168611279
13 2.9318740703865105
14 2.4812141559229994
r
4 3.3
4 0.8
4 0.8
4 2.0
4 0.0
4 0.0
4 0
4 0
4 0
1 3.0
1 3.0
1 3.0
b
0 0.0 4.0
0 0.0 4.0
0 0.0 4.0
0 0.0 10.0
0 0.0 10.0
0 0.0 10.0
0 0.0 4.0
0 0.0 4.0
0 0.0 4.0
0 0.0 10.0
0 0.0 10.0
0 0.0 10.0
3
3
3
k14
2
4
6
9
12
14
16
18
20
22
24
25
27
29
J0 2
0 0.3
3 0.7
J1 3
1 0.3
3 -0.5
4 0.7
J2 3
2 0.3
4 -0.5
5 0.7
J3 3
6 0.3
9 0.7
12 -0.2
J4 4
7 0.3
9 -0.5
10 0.7
13 -0.2
J5 4
8 0.3
10 -0.5
11 0.7
14 -0.2
J6 2
3 -1.0
12 1
J7 2
4 -1.0
13 1
J8 2
5 -1.0
14 1
J9 2
0 1
6 1
J10 2
1 1
7 1
J11 2
2 1
8 1
G0 12
0 0
1 0
2 0
3 0
4 0
5 0
6 0
7 0
8 0
9 0
10 0
11 0
