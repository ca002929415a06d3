g3 1 1 0	# problem unit_wet
 6 3 1 0 3 	# vars, constraints, objectives, ranges, eqns
 0 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 0 6 0 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 8 6 	# nonzeros in Jacobian, obj. gradient
 22 23	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
C0
n0
C1
n0
C2
n0
O0 0
o54
6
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
x6
0 2.355766062581674
1 2.0000799806050904
2 1.7636237553669245
3 3.7046716874649968
4 2.9318740707871016
5 2.4812141554049623
r
4 3.3
4 0.8
4 0.8
b
0 0.0 4.0
0 0.0 4.0
0 0.0 4.0
0 0.0 10.0
0 0.0 10.0
0 0.0 10.0
k5
1
2
3
5
7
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
G0 6
0 3.2620988973686456
1 1.7764616161497477
2 0.6625812275407724
3 2.0798723106172314
4 1.2002050576607146
5 0.4732483155947613
