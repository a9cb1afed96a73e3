! Melissa's solver interface, for an INCLUDE line in free or fixed form.
! A field's name is a string, which may end in C_NULL_CHAR, in blanks, or in neither.
! Or it is an array of characters that ends in C_NULL_CHAR.
      interface melissa_init
        subroutine melissa_init(field, local_size, comm)
          use, intrinsic :: iso_c_binding, only: c_int
          character(len=*), intent(in) :: field
          integer(c_int), intent(in) :: local_size, comm
        end subroutine
        subroutine melissa_init_letters(field, local_size, comm)
          use, intrinsic :: iso_c_binding, only: c_int
          character, intent(in) :: field(*)
          integer(c_int), intent(in) :: local_size, comm
        end subroutine
      end interface
      interface melissa_send
        subroutine melissa_send_text(field, values)
          use, intrinsic :: iso_c_binding, only: c_double
          character(len=*), intent(in) :: field
          real(c_double), intent(in), contiguous :: values(..)
        end subroutine
        subroutine melissa_send_letters(field, values)
          use, intrinsic :: iso_c_binding, only: c_double
          character, intent(in) :: field(*)
          real(c_double), intent(in), contiguous :: values(..)
        end subroutine
      end interface
      interface
        subroutine melissa_finalize()
        end subroutine
      end interface
      integer, parameter :: MELISSA_COUPLING_NONE = 0
      integer, parameter :: MELISSA_COUPLING_DEFAULT = 0
      integer, parameter :: MELISSA_COUPLING_ZMQ = 0
      integer, parameter :: MELISSA_COUPLING_MPI = 1
      integer, parameter :: MELISSA_COUPLING_FLOWVR = 2
