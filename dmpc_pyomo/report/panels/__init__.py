"""What the plots show, apart from the library that draws them."""
